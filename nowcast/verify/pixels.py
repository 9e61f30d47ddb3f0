"""Statistics of an ensemble at each pixel, in float32."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

INTERVAL = (0.05, 0.95)

_BLOCK_VALUES = 2**17  # Members times pixels that stay in a core's cache through every pass.
_LARGEST_NETWORK = 32  # Past this many members, a network's comparisons cost more than np.sort.


class PixelStatistics(NamedTuple):
    """Each has the shape of the observations. Where a value is missing, all are NaN but ``covered``, which is False."""

    crps: np.ndarray
    error: np.ndarray  # Ensemble mean minus observation.
    variance: np.ndarray  # Of the members, divided by their number.
    covered: np.ndarray  # Whether the observation lies in the 5-95 % interval, ends included.


def pixel_statistics(members: np.ndarray, observed: np.ndarray) -> PixelStatistics:
    """Compare ``members``, on ``(member, ...)``, with ``observed``, in their own units.

    CRPS is that of the members' empirical distribution. With the errors sorted, ``e_1 <= ... <= e_M``::

        CRPS = sum_i |e_i| / M - sum_i (2 i - M - 1) e_i / M**2
    """
    size, shape = len(members), observed.shape
    members, observed = members.reshape(size, -1), observed.reshape(-1)
    crps, error, variance = np.empty((3, observed.size), dtype=np.float32)
    covered = np.empty(observed.size, dtype=bool)
    weights = ((2 * np.arange(size) - size + 1) / size**2).astype(np.float32)
    for block in blocks(observed.size, size):
        errors = _sorted(np.subtract(members[:, block], observed[block], dtype=np.float32))
        covered[block] = (_quantile(errors, INTERVAL[0]) <= 0) & (_quantile(errors, INTERVAL[1]) >= 0)
        error[block] = errors.sum(axis=0) / size
        crps[block] = np.abs(errors).sum(axis=0) / size - np.einsum("m,mp->p", weights, errors)
        errors -= error[block]
        variance[block] = np.einsum("mp,mp->p", errors, errors) / size
    covered &= np.isfinite(error)
    return PixelStatistics(*(values.reshape(shape) for values in (crps, error, variance, covered)))


def blocks(count: int, values_each: int) -> Iterator[slice]:
    """Runs of ``count`` pixels or rows that fit in the cache."""
    length = max(_BLOCK_VALUES // values_each, 1)
    return (slice(start, start + length) for start in range(0, count, length))


@cache
def ideal_picp(size: int) -> float:
    """The share of observations that the 5-95 % interval of a perfect Gaussian ensemble covers: 0.758 for 10 members.

    It is short of 0.9 because a small sample's quantiles lie inside the true ones. The lower end is interpolated
    between two order statistics, and this integrates the probability below it over their joint distribution.
    """
    if size == 1:
        return 0.0
    rank, fraction = divmod(INTERVAL[0] * (size - 1), 1)
    levels = (np.arange(500) + 0.5) / 500
    lower = special.betaincinv(rank + 1, size - rank, levels)[:, None]
    upper = lower + (1 - lower) * special.betaincinv(1, size - rank - 1, levels)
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


def _quantile(ordered: np.ndarray, level: float) -> np.ndarray:
    """Linear interpolation between sorted members, which is numpy's default."""
    rank, fraction = divmod(level * (len(ordered) - 1), 1)
    below, above = ordered[int(rank)], ordered[min(int(rank) + 1, len(ordered) - 1)]
    return below + fraction * (above - below)
