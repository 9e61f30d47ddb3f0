"""The sum of each station's trees on the CPU, compiled by numba."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from nowcast.io.stores.forests import Forests

_LANES = 16  # Rows are padded to a multiple of this, so that none is left over for the scalar loop.


def sum_trees(forests: Forests, shared: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """The trees' sum on (station, time, member).

    Their first columns are ``shared``, on (station, time, column), and the rest ``varying``, on (column, station, time,
    member).
    """
    margins = np.empty(varying.shape[1:], np.float32)
    where = (np.ascontiguousarray(array) for array in (forests.start, forests.trees, forests.depth))
    _sum_trees(
        *where, forests.column, forests.value, np.ascontiguousarray(shared), np.ascontiguousarray(varying), margins
    )
    return margins


def _compiled(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(function, nogil=True)


@numba.njit(inline="always")
def _fork(row: int, x: np.ndarray, at: float, low: float, high: float) -> float:
    return low if x[row] < at else high


@numba.njit(inline="always")
def _branch(rows: np.ndarray, c: np.ndarray, v: np.ndarray, n: int) -> tuple[Any, ...]:
    """The last two levels of splits from slot ``n``, and their four leaves."""
    splits = rows[c[n]], v[n], rows[c[2 * n]], v[2 * n], rows[c[2 * n + 1]], v[2 * n + 1]
    return splits, (v[4 * n], v[4 * n + 1], v[4 * n + 2], v[4 * n + 3])


@numba.njit(inline="always")
def _leaf(row: int, branch: tuple[Any, ...]) -> float:
    (x, at, x_low, at_low, x_high, at_high), (a, b, c, d) = branch
    return _fork(row, x, at, _fork(row, x_low, at_low, a, b), _fork(row, x_high, at_high, c, d))


@numba.njit(inline="always")
def _add_by_comparing(rows: np.ndarray, c: np.ndarray, v: np.ndarray, total: np.ndarray) -> None:
    """Make all 15 comparisons of a tree of depth 4. Without a jump or a look-up, a CPU does eight rows at once."""
    x, at, x_low, at_low, x_high, at_high = rows[c[1]], v[1], rows[c[2]], v[2], rows[c[3]], v[3]
    b4, b5, b6, b7 = _branch(rows, c, v, 4), _branch(rows, c, v, 5), _branch(rows, c, v, 6), _branch(rows, c, v, 7)
    for row in range(len(total)):
        low = _fork(row, x_low, at_low, _leaf(row, b4), _leaf(row, b5))
        high = _fork(row, x_high, at_high, _leaf(row, b6), _leaf(row, b7))
        total[row] += _fork(row, x, at, low, high)


@_compiled
def _sum_trees(
    start: np.ndarray,
    trees: np.ndarray,
    depth: np.ndarray,
    column: np.ndarray,
    value: np.ndarray,
    shared: np.ndarray,
    varying: np.ndarray,
    margins: np.ndarray,
) -> None:
    stations, times, members = margins.shape
    first, size = shared.shape[2], -(-times * members // _LANES) * _LANES
    rows = np.zeros((first + len(varying), size), np.float32)
    total, slots = np.empty(size, np.float32), np.empty(size, np.uint32)
    for station in range(stations):
        for k in range(first):
            for time in range(times):
                rows[k, time * members : (time + 1) * members] = shared[station, time, k]
        for k in range(len(varying)):
            source, target = varying[k, station].ravel(), rows[first + k]
            for row in range(len(source)):
                target[row] = source[row]
        total[:] = 0
        for tree in range(trees[station]):
            at = start[station] + (tree << (depth[station] + 1))
            c, v = column[at:], value[at:]
            if depth[station] == 4:
                _add_by_comparing(rows, c, v, total)
                continue
            slots[:] = 1
            for _ in range(depth[station]):
                for row in range(size):
                    slot = slots[row]
                    slots[row] = 2 * slot + (rows[c[slot], row] >= v[slot])
            for row in range(size):
                total[row] += v[slots[row]]
        target = margins[station].reshape(-1)
        for row in range(len(target)):
            target[row] = total[row]
