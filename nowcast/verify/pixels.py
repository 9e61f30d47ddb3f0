"""Statistics of an ensemble at each pixel, in float32."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from nowcast.core.errors import NowcastError

INTERVAL = (0.05, 0.95)

_BLOCK_VALUES = 2**17  # Members times pixels that stay in a core's cache through every pass.
_LARGEST_NETWORK = 32  # Past this many members, a network's comparisons cost more than np.sort.


class PixelStatistics(NamedTuple):
    """Each has the shape of the observations. Where a value is missing, the floats are NaN and ``covered`` False."""

    crps: np.ndarray
    error: np.ndarray  # Ensemble mean minus observation.
    variance: np.ndarray  # Of the members, divided by their number.
    covered: np.ndarray  # Whether the observation lies in the 5-95 % interval, ends included.
    fair_crps: np.ndarray  # What endlessly many would score, if they are independent. For one, its absolute error.
    width: np.ndarray  # Of the 5-95 % interval.
    rank: np.ndarray | None  # Members below the observation, 0 to M, or -1 where missing. None without ``rng``.


def pixel_statistics(
    members: np.ndarray, observed: np.ndarray, rng: np.random.Generator | None = None
) -> PixelStatistics:
    """Compare an ensemble with the observations, pixel by pixel.

    CRPS is that of the members' empirical distribution. With the errors sorted, ``e_1 <= ... <= e_M``::

        CRPS = sum_i |e_i| / M - sum_i (2 i - M - 1) e_i / M**2

    The fair CRPS (Ferro 2014) divides the second sum by ``M (M - 1)`` instead.

    Args:
        members: On ``(member, ...)``, in any units.
        observed: On ``(...)``, in the same units.
        rng: Breaks ties of rank. Without it, no ranks are computed.

    Returns:
        Arrays shaped as ``observed``. Errors and widths are in its units, and the variance in their square.

    Example:
        ```python
        import numpy as np
        from nowcast.verify.pixels import pixel_statistics

        pixel_statistics(np.array([[400.0], [600.0]]), np.array([530.0])).crps  # 50
        ```
    """
    size, shape = len(members), observed.shape
    members, observed = members.reshape(size, -1), observed.reshape(-1)
    crps, error, variance, fair_crps, width = np.empty((5, observed.size), dtype=np.float32)
    covered = np.empty(observed.size, dtype=bool)
    rank = np.empty(observed.size, dtype=np.int32)
    weights = ((2 * np.arange(size) - size + 1) / size**2).astype(np.float32)
    for block in blocks(observed.size, size):
        errors = _sorted(np.subtract(members[:, block], observed[block], dtype=np.float32))
        error[block] = errors.sum(axis=0) / size
        known = np.isfinite(error[block])
        low, high = (_quantile(errors, level) for level in INTERVAL)
        covered[block] = (low <= 0) & (high >= 0) & known
        width[block] = np.where(known, high - low, np.nan)
        if rng is not None:
            rank[block] = np.where(known, _rank(errors, rng), -1)
        distance, spread = np.abs(errors).sum(axis=0) / size, np.einsum("m,mp->p", weights, errors)
        crps[block] = distance - spread
        fair_crps[block] = distance - spread * (size / max(size - 1, 1))
        errors -= error[block]
        variance[block] = np.einsum("mp,mp->p", errors, errors) / size
    statistics = (values.reshape(shape) for values in (crps, error, variance, covered, fair_crps, width))
    return PixelStatistics._make([*statistics, None if rng is None else rank.reshape(shape)])


def blocks(count: int, values_each: int) -> Iterator[slice]:
    """Slices that cut ``count`` pixels or rows, of ``values_each`` numbers each, into runs that fit in the cache."""
    length = max(_BLOCK_VALUES // values_each, 1)
    return (slice(start, start + length) for start in range(0, count, length))


@cache
def ideal_picp(members: int) -> float:
    """The share of observations that the 5-95 % interval of a perfect Gaussian ensemble covers.

    It is short of 0.9 because a small sample's quantiles lie inside the true ones. The lower end is interpolated
    between two order statistics, and this integrates the probability below it over their joint distribution.

    Args:
        members: The size of the ensemble. Its members are taken as independent: ten that are balanced in threes
            cover 0.79.

    Returns:
        A share from 0 to 0.9, to read :func:`picp` against.

    Example:
        ```python
        nowcast.verify.ideal_picp(10)  # 0.758
        ```
    """
    if members < 1:
        raise NowcastError(f"An ensemble has at least one member, not {members}.")
    if members == 1:
        return 0.0
    rank, fraction = divmod(INTERVAL[0] * (members - 1), 1)
    levels = (np.arange(500) + 0.5) / 500
    lower = special.betaincinv(rank + 1, members - rank, levels)[:, None]
    upper = lower + (1 - lower) * special.betaincinv(1, members - rank - 1, levels)
    end = (1 - fraction) * special.ndtri(lower) + fraction * special.ndtri(upper)
    return float(1 - 2 * special.ndtr(end).mean())


def _sorted(values: np.ndarray) -> np.ndarray:
    """Sort along the first axis by minima and maxima of whole rows. ``values`` is used up."""
    if len(values) > _LARGEST_NETWORK:
        values.sort(axis=0)
        return values
    rows, spare = list(values), np.empty_like(values[0])
    for low, high in _sorting_network(len(rows)):
        np.minimum(rows[low], rows[high], out=spare)
        np.maximum(rows[low], rows[high], out=rows[high])
        rows[low], spare = spare, rows[low]
    return np.stack(rows)


@cache
def _sorting_network(size: int) -> tuple[tuple[int, int], ...]:
    """The pairs that Batcher's odd-even merge sort compares, in order."""
    pairs: list[tuple[int, int]] = []
    run = 1
    while run < size:
        gap = run
        while gap:
            for start in range(gap % run, size - gap, 2 * gap):
                lows = range(start, min(start + gap, size - gap))
                pairs += [(low, low + gap) for low in lows if low // (2 * run) == (low + gap) // (2 * run)]
            gap //= 2
        run *= 2
    return tuple(pairs)


def _rank(errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Members equal to the observation, as under a clear sky, would otherwise pile up in one bin."""
    counter = np.min_scalar_type(len(errors) + 1)
    rank, equal = (errors < 0).sum(axis=0, dtype=counter), (errors == 0).sum(axis=0, dtype=counter)
    tied = np.flatnonzero(equal)
    rank[tied] += rng.integers(equal[tied] + 1, dtype=counter)
    return rank.astype(np.int32)


def _quantile(ordered: np.ndarray, level: float) -> np.ndarray:
    """Linear interpolation between sorted members, which is numpy's default."""
    rank, fraction = divmod(level * (len(ordered) - 1), 1)
    below, above = ordered[int(rank)], ordered[min(int(rank) + 1, len(ordered) - 1)]
    return below + fraction * (above - below)
