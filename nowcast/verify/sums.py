"""Scores as sums that add up over fields and cases, and are divided once at the end."""

import math
from dataclasses import dataclass

import numpy as np

from nowcast.verify.pixels import blocks, ideal_picp, pixel_statistics


@dataclass(frozen=True)
class Sums:
    """Totals over scored pixels, in float64. ``Sums()`` is the zero of their addition."""

    pixels: float = 0
    crps: float = 0
    error: float = 0
    absolute_error: float = 0
    squared_error: float = 0
    variance: float = 0
    covered: float = 0
    area_squared_error: float = 0  # These two have one term for each field: that of its mean over the scored pixels.
    area_variance: float = 0
    contrast: float = 0  # Absolute differences between east-west neighbours, in the average member.
    observed_contrast: float = 0

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(**{name: value + getattr(other, name) for name, value in vars(self).items()})


def field_sums(members: np.ndarray, observed: np.ndarray) -> Sums:
    """The sums of ``members``, on ``(member, lat, lon)``, at every pixel where ``observed`` is not NaN."""
    seen = np.isfinite(observed)
    if not seen.any():
        return Sums()
    kept = slice(None) if seen.all() else seen
    crps, error, variance, covered = (values[kept] for values in pixel_statistics(members, observed))
    area_errors = np.array([_total(member[kept]) for member in members]) - _total(observed[kept])
    area_errors /= error.size
    pairs = seen[:, 1:] & seen[:, :-1]
    return Sums(
        pixels=error.size,
        crps=_total(crps),
        error=_total(error),
        absolute_error=_total(np.abs(error)),
        squared_error=_total(np.square(error)),
        variance=_total(variance),
        covered=int(np.count_nonzero(covered)),
        area_squared_error=float(area_errors.mean() ** 2),
        area_variance=float(area_errors.var()),
        contrast=_contrast(members, pairs),
        observed_contrast=_contrast(observed[None], pairs),
    )


def scores_from(sums: Sums, size: int) -> dict[str, float]:
    """The scores of an ensemble of ``size`` members. A ratio with nothing to divide by is NaN.

    RMSE, MAE and MBE are those of the ensemble mean, forecast minus observed. Spread/skill is 1 for a calibrated
    ensemble of any size, because the variance is scaled by ``(size + 1) / (size - 1)``.
    """
    inflation = (size + 1) / max(size - 1, 1)
    return {
        "crps": _ratio(sums.crps, sums.pixels),
        "rmse": math.sqrt(_ratio(sums.squared_error, sums.pixels)),
        "mae": _ratio(sums.absolute_error, sums.pixels),
        "mbe": _ratio(sums.error, sums.pixels),
        "picp": _ratio(sums.covered, sums.pixels),
        "ideal_picp": ideal_picp(size),
        "spread_skill": math.sqrt(_ratio(inflation * sums.variance, sums.squared_error)),
        "area_spread_skill": math.sqrt(_ratio(inflation * sums.area_variance, sums.area_squared_error)),
        "detail": _ratio(sums.contrast, sums.observed_contrast),
    }


def _contrast(members: np.ndarray, pairs: np.ndarray) -> float:
    total = 0.0
    for rows in blocks(len(pairs), members[:, 0].size):
        steps = np.diff(members[:, rows])
        total += _total(np.abs(steps, out=steps).sum(axis=0)[pairs[rows]])
    return total / len(members)


def _total(values: np.ndarray) -> float:
    return float(values.sum(dtype=np.float64))


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
