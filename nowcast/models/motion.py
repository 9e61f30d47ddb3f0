"""Cloud motion by dense inverse search (Kroeger et al. 2016), averaged over time and space, weighted by texture."""

from itertools import pairwise

import cv2
import numpy as np

from nowcast.core.grid import Grid

_CELL_KM = 11.0  # Motion is kept on cells of about this size.
_SMOOTHING_KM = 12.0
_SEARCH_KM = 5.0  # Frames are searched at about this pixel size; enlarging coarse ones resolves slow motion.
_SMALLEST_SEARCH = 48  # Pixels a side, below which the search has no room for its pyramid.


def estimate_motion(index: np.ndarray, seen: np.ndarray, grid: Grid, guess: np.ndarray | None = None) -> np.ndarray:
    """Pixels per step along rows and columns, float32 ``(2, rows, columns)``, on cells that cover the grid.

    ``index`` and ``seen`` are ``(frame, lat, lon)``. Frames in which nothing was seen are stepped over. Pixels that
    were filled in, and areas without texture, take the motion of the clouds around them. The search starts from
    rest, or from ``guess``: one shift for the whole grid, in pixels per step.
    """
    cells = _size_at(_CELL_KM, grid, largest=1)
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
        back = _resize(flow.calc(images[later], image, None), cells) - ahead  # type: ignore[call-overload]
        weight = np.minimum(weight, weights[later])
        sums[..., :2] -= back * (weight / (later - earlier))[..., None]
        sums[..., 2] += weight

    cell_km = np.multiply(grid.spacing_km, grid.shape) / cells
    rows, columns = np.minimum(_SMOOTHING_KM / cell_km, cells)
    sums = cv2.GaussianBlur(sums, (0, 0), sigmaX=columns, sigmaY=rows) + 0.02 * sums.mean(axis=(0, 1))
    motion = np.moveaxis(sums[..., 1::-1] / (sums[..., 2:] + 1e-6), -1, 0)
    return np.ascontiguousarray(motion * np.divide(grid.shape, search)[:, None, None], dtype=np.float32)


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
