"""The conversion's own error: learnt from held-out residuals, and added to the members of a forecast.

A station's error is a table of quantiles by predicted level, which carries its size, skew and tails. A Gaussian copula
ties the draws together, in time and between stations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from nowcast.core.seeds import NoiseSource
from nowcast.power.dependence import ASSUMED, Dependence, loadings

__all__ = ["Dependence", "ErrorTable", "describe", "perturb"]

# Predicted power over P95, evenly spaced in its square root, since the error changes fastest near zero.
_ROOT_STEP = 0.15
LEVELS = (_ROOT_STEP * np.arange(8)) ** 2
_SCORE_STEP, _SCORE_LIMIT = 0.5, 3.0
SCORES = np.arange(-_SCORE_LIMIT, _SCORE_LIMIT + 0.1, _SCORE_STEP)

_PRIOR_ROWS = 30  # A level with this many rows rests half on them and half on the station's other levels.
_MIN_PAIRS = 30
_TYPICAL_LASTING, _TYPICAL_HOURS = 0.8, 3.0
_FALLBACK_SIZE = 0.15  # Mean absolute error at full power, as a share of P95.
_P95_OF_CAPACITY = 0.75


def describe(
    times: Any, predicted: np.ndarray, measured: np.ndarray, p95: float, interval: pd.Timedelta
) -> tuple[dict[str, Any], pd.Series]:
    """One station's error from its held-out rows in kW, ready for JSON, and the rows' normal scores by time.

    ``quantiles`` holds measured minus predicted power over P95 on (``LEVELS``, ``SCORES``), and ``ceiling`` the most
    that a draw may reach, over P95. Scores ``h`` hours apart correlate by ``lasting * exp(-h / hours)``.
    """
    predicted, measured = np.asarray(predicted, float), np.asarray(measured, float)
    known = np.isfinite(measured) & (predicted > 0)
    level, share = predicted[known] / p95, measured[known] / p95
    if len(level) < _PRIOR_ROWS:
        return _typical(float(p95), 1 / _P95_OF_CAPACITY), pd.Series(index=pd.DatetimeIndex([]), dtype=np.float32)
    # Errors are compared in units of their usual growth with the level, so that neighbouring levels can be pooled.
    scaled = (share - level) / _growth(level)
    position = np.minimum(np.sqrt(level) / _ROOT_STEP, len(LEVELS) - 1)
    quantiles, ranks = np.zeros((len(LEVELS), len(SCORES))), np.zeros(len(level))
    order = np.argsort(scaled)
    for knot in range(len(LEVELS)):
        nearness = np.maximum(1 - np.abs(position - knot), 0)
        weight = nearness[order] + _PRIOR_ROWS / len(level)
        below = (weight.cumsum() - weight / 2) / weight.sum()
        quantiles[knot] = np.interp(ndtr(SCORES), below, scaled[order]) * _growth(LEVELS[knot])
        ranks[order] += nearness[order] * below
    scores = pd.Series(ndtri(ranks).clip(-4, 4).astype(np.float32), pd.DatetimeIndex(times)[known])
    scores = scores[~scores.index.duplicated()].sort_index()
    lasting, hours = _persistence(scores, interval)
    ceiling = round(float(max(np.quantile(share, 0.9995), 1) * 1.02), 4)
    description = {"p95": float(p95), "ceiling": ceiling, "lasting": lasting, "hours": hours}
    return description | {"quantiles": quantiles.round(4).tolist()}, scores


class ErrorTable:
    """The errors of a fleet as arrays, in the order of ``stations``.

    A station without a description gets a wide, typical error in proportion to its ``capacity``, or none without one.
    """

    def __init__(
        self, descriptions: Sequence[dict[str, Any] | None], dependence: dict[str, Any], stations: pd.DataFrame
    ) -> None:
        capacity = stations.reindex(columns=["capacity"])["capacity"].to_numpy(float)
        typical = _typical(1.0, 1 / _P95_OF_CAPACITY)
        rows = [
            description or typical | {"p95": size * _P95_OF_CAPACITY}
            for description, size in zip(descriptions, capacity, strict=True)
        ]
        p95, ceiling, self.lasting, self.hours = (
            np.array([row[name] for row in rows], np.float32) for name in ("p95", "ceiling", "lasting", "hours")
        )
        sized = p95 > 0
        self.p95 = np.where(sized, p95, np.float32(1))
        limit = np.fmin(ceiling * self.p95, capacity).astype(np.float32)
        self.ceiling = np.where(limit > capacity, np.nextafter(limit, 0), limit)  # Never rounded up past capacity.
        quantiles = np.array([row["quantiles"] for row in rows], np.float32).reshape(-1, len(LEVELS), len(SCORES))
        self.quantiles = _centred(quantiles, self.ceiling / self.p95) * (sized * self.p95)[:, None, None]
        self.shared = loadings(ASSUMED | dependence, stations)
        self.own = np.sqrt(np.maximum(1 - (self.shared**2).sum(0), 0))


def perturb(power: np.ndarray, errors: ErrorTable, noise: NoiseSource, step: pd.Timedelta) -> np.ndarray:
    """``power`` in kW on (lead, member, station), with leads ``step`` apart, plus one draw of the error per member."""
    leads, members, stations = power.shape
    factors = len(errors.shared)
    fresh = noise.normal(range(members), "conversion error", (leads, factors + stations))
    for member in fresh:  # One by one, so that not even the rounding depends on the ensemble's size.
        member[:, factors:] = member[:, :factors] @ errors.shared + member[:, factors:] * errors.own
    decay = np.exp(-(step / pd.Timedelta("1h")) / errors.hours)
    # A lasting AR(1) part plus white noise, in the Kalman filter's innovations form, which needs one draw for both.
    expected, doubt = np.zeros((members, stations), np.float32), errors.lasting
    result = np.empty(power.shape, np.float32)
    for lead in range(leads):
        innovation, spread = fresh[:, lead, factors:], np.sqrt(doubt + 1 - errors.lasting)
        result[lead] = _with_error(power[lead], expected + spread * innovation, errors)
        expected = decay * (expected + doubt / spread * innovation)
        doubt = decay**2 * (doubt - (doubt / spread) ** 2) + errors.lasting * (1 - decay**2)
    return result


def _with_error(power: np.ndarray, scores: np.ndarray, errors: ErrorTable) -> np.ndarray:
    """Look up each error, bilinearly, on (member, station)."""
    power = power.astype(np.float32, copy=False)
    level = np.minimum(np.sqrt(np.fmax(power, 0) / errors.p95) / _ROOT_STEP, len(LEVELS) - 1.001)
    score = np.clip((scores + _SCORE_LIMIT) / _SCORE_STEP, 0, len(SCORES) - 1.001)
    row, column = np.floor(level), np.floor(score)
    cell = (row * len(SCORES) + column).astype(np.intp) + np.arange(power.shape[1]) * (len(LEVELS) * len(SCORES))
    # Linear in power between two levels, so that a draw which is positive at both is positive between them.
    upward, along = (level**2 - row**2) / (2 * row + 1), score - column
    table = errors.quantiles.reshape(-1)
    low, low_next, high, high_next = (table[shift:].take(cell) for shift in (0, 1, len(SCORES), len(SCORES) + 1))
    low += along * (low_next - low)
    high += along * (high_next - high)
    return np.clip(power + low + upward * (high - low), 0, np.maximum(power, errors.ceiling))


def _growth(level: Any) -> Any:
    return level / np.sqrt(level + 0.02)


def _typical(p95: float, ceiling: float) -> dict[str, Any]:
    laplace = -np.sign(SCORES) * np.log(2 * ndtr(-np.abs(SCORES)))
    quantiles = (_FALLBACK_SIZE * np.outer(_growth(LEVELS), laplace)).round(4).tolist()
    return {
        "p95": p95,
        "ceiling": ceiling,
        "lasting": _TYPICAL_LASTING,
        "hours": _TYPICAL_HOURS,
        "quantiles": quantiles,
    }


def _centred(quantiles: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """Shift each level's quantiles until their mean is zero once power is kept between zero and the ceiling."""
    fine = np.linspace(-5, 5, 1001)
    density = np.exp(-(fine**2) / 2)
    weights = np.array([np.interp(fine, SCORES, hat) @ density for hat in np.eye(len(SCORES))]) / density.sum()
    levels, weights = LEVELS.astype(np.float32)[:, None], weights.astype(np.float32)
    room = np.maximum(ceiling[:, None, None] - levels, 0)
    for _ in range(8):
        quantiles = quantiles - (np.clip(quantiles, -levels, room) @ weights)[..., None]
    return np.clip(quantiles, -levels, room)


def _persistence(scores: pd.Series, interval: pd.Timedelta) -> tuple[float, float]:
    """The lasting share of the variance and its time scale in hours, from the correlation over three hours."""
    hours, correlations = [], []
    longest = max(2, round(pd.Timedelta("3h") / interval))
    for lag in np.unique(np.geomspace(1, longest, 6).round()):
        later = scores.reindex(scores.index + lag * interval).to_numpy()
        paired = np.isfinite(later)
        first, second = scores.to_numpy()[paired], later[paired]
        if len(first) >= _MIN_PAIRS and (norm := np.sqrt((first @ first) * (second @ second))) > 0:
            hours.append(lag * interval / pd.Timedelta("1h"))
            correlations.append(first @ second / norm)
    if len(hours) < 2:
        return _TYPICAL_LASTING, _TYPICAL_HOURS
    scales = np.geomspace(0.25, 48, 60)
    curves = np.exp(-np.array(hours) / scales[:, None])
    lasting = (curves @ correlations / np.maximum((curves**2).sum(1), 1e-12)).clip(0, 0.99)
    best = ((lasting[:, None] * curves - correlations) ** 2).sum(1).argmin()
    return round(float(lasting[best]), 3), round(float(scales[best]), 2)
