"""Scores as sums that add up over places and cases, and are divided once at the end.

Sums are float64 arrays whose last axis holds ``TERMS``, or only the ``PLACE_TERMS`` that come first.
"""

from typing import NamedTuple

import numpy as np

from nowcast.verify.pixels import blocks, ideal_picp, pixel_statistics

PLACE_TERMS = (
    *("count", "observed", "crps", "fair_crps", "error", "absolute_error", "squared_error"),
    *("variance", "covered", "width"),
)
TERMS = (
    *PLACE_TERMS,
    "area_squared_error",  # These two have one term for each field: that of its mean over the scored places.
    "area_variance",
    "contrast",  # Absolute differences between east-west neighbours, in the average member.
    "observed_contrast",
)
BANDS = ("all", "low", "high")
IN_UNITS = ("crps", "fair_crps", "rmse", "mae", "mbe", "mpiw")  # The other scores are ratios.


class FieldSums(NamedTuple):
    bands: np.ndarray  # (BANDS, TERMS)
    places: np.ndarray  # (PLACE_TERMS, place)
    ranks: np.ndarray  # How many observations have each rank, from 0 to the number of members.


def field_sums(members: np.ndarray, observed: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> FieldSums:
    """The sums of ``members``, on ``(member, *places)``, wherever ``observed`` is not NaN.

    ``high`` marks the places of the upper elevation band, and ``rng`` breaks the ranks' ties.
    """
    size, seen = len(members), np.isfinite(observed).ravel()
    at = pixel_statistics(members, observed, rng)
    assert at.rank is not None
    terms = (seen, observed, at.crps, at.fair_crps, at.error, np.abs(at.error), np.square(at.error))
    places = np.zeros((len(PLACE_TERMS), seen.size))
    for row, values in zip(places, (*terms, at.variance, at.covered, at.width), strict=True):
        np.copyto(row, values.ravel(), where=seen)
    bands = np.stack([np.ones(seen.size), ~high.ravel(), high.ravel()])
    totals = bands @ places.T

    errors = np.where(seen, (members - observed).reshape(size, -1), np.float32(0))
    area_errors = np.einsum("bp,mp->bm", bands, errors) / np.maximum(totals[:, :1], 1)
    area = np.column_stack([area_errors.mean(axis=1) ** 2, area_errors.var(axis=1)])

    contrasts = np.zeros((len(BANDS), 2))
    if observed.ndim == 2:
        pairs = np.isfinite(np.diff(observed))
        for column, fields in enumerate((members, observed[None])):
            contrasts[:, column] = bands @ _contrast(fields, pairs).ravel()
    return FieldSums(
        np.hstack([totals, area, contrasts]), places, np.bincount(at.rank.ravel()[seen], minlength=size + 1)
    )


def scores_from(sums: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """The scores of an ensemble of ``size`` members. A ratio with nothing to divide by is NaN.

    RMSE, MAE and MBE are those of the ensemble mean, forecast minus observed. PINAW is the interval's width over the
    mean observation. Spread/skill is 1 for any number of perfect, independent members, as the variance is
    scaled by ``(size + 1) / (size - 1)``. One member has no interval and no spread, so those scores are NaN.
    """
    total = dict.fromkeys(TERMS, np.zeros(sums.shape[:-1])) | dict(zip(TERMS, np.moveaxis(sums, -1, 0), strict=False))
    count, inflation = total["count"], (size + 1) / max(size - 1, 1)
    spread = {
        "picp": ratio(total["covered"], count),
        "ideal_picp": np.where(count > 0, ideal_picp(size), np.nan),
        "mpiw": ratio(total["width"], count),
        "pinaw": ratio(total["width"], total["observed"]),
        "spread_skill": np.sqrt(ratio(inflation * total["variance"], total["squared_error"])),
        "area_spread_skill": np.sqrt(ratio(inflation * total["area_variance"], total["area_squared_error"])),
    }
    return {
        "crps": ratio(total["crps"], count),
        "rmse": np.sqrt(ratio(total["squared_error"], count)),
        "mae": ratio(total["absolute_error"], count),
        "mbe": ratio(total["error"], count),
        **(spread if size > 1 else dict.fromkeys(spread, np.full(np.shape(count), np.nan))),
        "detail": ratio(total["contrast"], total["observed_contrast"]),
        "fair_crps": ratio(total["fair_crps"], count),
    }


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator == 0, np.nan, denominator)


def _contrast(members: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """At each pixel, the members' mean absolute step to its eastern neighbour; 0 outside ``pairs``."""
    contrast = np.zeros(members.shape[1:])
    for rows in blocks(len(pairs), members[:, 0].size):
        steps = np.diff(members[:, rows])
        np.copyto(contrast[rows, :-1], np.abs(steps, out=steps).mean(axis=0), where=pairs[rows])
    return contrast
