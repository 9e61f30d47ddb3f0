"""Cloud motion by dense inverse search (Kroeger et al. 2016), averaged over time and space, weighted by texture."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

import cv2
import numpy as np

from nowcast.core.grid import Grid

_CELL_KM = 11.0  # Motion is kept on cells of about this size.
_SMOOTHING_KM = 12.0
_SEARCH_KM = 5.0  # Frames are searched at about this pixel size; enlarging coarse ones resolves slow motion.
_SMALLEST_SEARCH = 48  # Pixels a side, below which the search has no room for its pyramid.
_SEARCHES_KEPT = 12  # One forecast can make nine: to fill gaps, from rest and from a guess.

Searches = dict[tuple[Any, ...], np.ndarray]

_searches: ContextVar[Searches | None] = ContextVar("searches", default=None)


@contextmanager
def searches_kept_in(searches: Searches) -> Iterator[None]:
    """Within the block, a pair of images that an earlier block left in ``searches`` is not searched again."""
    token = _searches.set(searches)
    try:
        yield
    finally:
        _searches.reset(token)


def estimate_motion(index: np.ndarray, seen: np.ndarray, grid: Grid, guess: np.ndarray | None = None) -> np.ndarray:
    """Pixels per step along rows and columns, float32 ``(2, rows, columns)``, on cells that cover the grid.

    ``index`` and ``seen`` are ``(frame, lat, lon)``. Frames in which nothing was seen are stepped over. Pixels that
    were filled in, and areas without texture, take the motion of the clouds around them. The search starts from
    rest, or from ``guess``: one shift for the whole grid, in pixels per step.
    """
    cells = motion_cells(grid)
    search = tuple(max(side, _SMALLEST_SEARCH) for side in _size_at(_SEARCH_KM, grid, largest=2))
    usable = [frame for frame in range(len(index)) if seen[frame].any()]
    low, high = float(index.min()), float(index.max())
    images, weights = {}, {}
    for frame in usable:
        image = _resize(index[frame], search)
        images[frame] = cv2.convertScaleAbs(image - low, alpha=255 / max(high - low, 0.25))
        texture = _resize(np.abs(cv2.Laplacian(image, cv2.CV_32F)), cells)
        weights[frame] = np.sqrt(texture) * _resize(seen[frame].astype(np.float32), cells)

    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    flow.setFinestScale(0)
    flow.setGradientDescentIterations(8)
    flow.setVariationalRefinementIterations(0)  # The smoothing below does its job at a fraction of the cost.
    sums = np.zeros((*cells, 3), dtype=np.float32)  # Weighted motion along columns and rows, then the weight.
    for earlier, later in pairwise(usable):
        # Searching backwards gives the motion at the place where the cloud arrives, which is what advection needs.
        image, weight, ahead = images[earlier], weights[earlier], np.zeros(2, np.float32)
        if guess is not None:
            share = guess / grid.shape * (later - earlier)
            image, weight = _shift(image, share, cv2.BORDER_REPLICATE), _shift(weight, share, cv2.BORDER_CONSTANT)
            ahead[:] = (share * search)[::-1]
        back = _search(flow, images[later], image, cells) - ahead
        weight = np.minimum(weight, weights[later])
        sums[..., :2] -= back * (weight / (later - earlier))[..., None]
        sums[..., 2] += weight

    cell_km = np.multiply(grid.spacing_km, grid.shape) / cells
    rows, columns = np.minimum(_SMOOTHING_KM / cell_km, cells)
    sums = cv2.GaussianBlur(sums, (0, 0), sigmaX=columns, sigmaY=rows) + 0.02 * sums.mean(axis=(0, 1))
    motion = np.moveaxis(sums[..., 1::-1] / (sums[..., 2:] + 1e-6), -1, 0)
    return np.ascontiguousarray(motion * np.divide(grid.shape, search)[:, None, None], dtype=np.float32)


def _search(flow: Any, start: np.ndarray, end: np.ndarray, cells: tuple[int, ...]) -> np.ndarray:
    if (searches := _searches.get()) is None:
        return _resize(flow.calc(start, end, None), cells)
    # By content, since a frame's image depends on the frames around it: on their range, and on what filled its gaps.
    key = (start.shape, cells, start.tobytes(), end.tobytes())
    if key not in searches:
        if len(searches) >= _SEARCHES_KEPT:
            del searches[next(iter(searches))]
        searches[key] = _resize(flow.calc(start, end, None), cells)
    return searches[key]


def motion_cells(grid: Grid) -> tuple[int, ...]:
    """The rows and columns of the cells on which the motion of this grid is given."""
    return _size_at(_CELL_KM, grid, largest=1)


def _shift(image: np.ndarray, share: np.ndarray, border: int) -> np.ndarray:
    """Moved by these shares of its height and width."""
    down, across = share * image.shape
    return cv2.warpAffine(image, np.array([[1, 0, across], [0, 1, down]]), image.shape[::-1], borderMode=border)


def _size_at(kilometres: float, grid: Grid, largest: float) -> tuple[int, ...]:
    zoom = min(float(np.sqrt(np.prod(grid.spacing_km))) / kilometres, largest)
    return tuple(max(2, round(side * zoom)) for side in grid.shape)


def _resize(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    shrinking = shape[0] < image.shape[0]
    return cv2.resize(image, shape[::-1], interpolation=cv2.INTER_AREA if shrinking else cv2.INTER_CUBIC)
