"""The wind, also where it outruns the optical flow's search, or where fog holds that search still."""

import cv2
import numpy as np
from scipy import fft

from nowcast.core.grid import Grid
from nowcast.models.motion import estimate_motion

_SIDE = 48  # Frames are matched as wholes at this many pixels a side.
_LEAST_OVERLAP = 0.35
_CLEARLY_BETTER = 0.3  # The gain in correlation for which the flow is searched again.
# Within this many of those pixels, the flow forecasts better than the best match does, unless that is nearly perfect.
_FAR, _RIGID = 3, 0.85


def estimate_wind(index: np.ndarray, seen: np.ndarray, grid: Grid) -> np.ndarray:
    """As ``estimate_motion``, searched again from the shift that matches whole frames if that matches far better.

    The changes between frames are matched too: what stands still cancels in them, and what moves does not.
    """
    motion = estimate_motion(index, seen, grid)
    if min(grid.shape) < _SIDE // 3 or min(map(np.count_nonzero, seen)) < 0.5 * seen[0].size:
        return motion
    small = np.stack([cv2.resize(frame, (_SIDE, _SIDE), interpolation=cv2.INTER_AREA) for frame in index])
    detail = np.stack([frame - cv2.GaussianBlur(frame, (0, 0), 2) for frame in small])
    pixel = np.divide(grid.shape, _SIDE)
    found = np.clip(np.rint(np.median(motion, axis=(1, 2)) / pixel).astype(int) + _SIDE, 1, 2 * _SIDE - 2)
    for changes in (False, True):
        match = _correlations(np.diff(detail, axis=0) if changes else detail)
        best = np.array(np.unravel_index(match.argmax(), match.shape))
        trusted = abs(best - found).max() >= _FAR or match.max() > _RIGID
        if trusted and match.max() > _CLEARLY_BETTER + max(match[*found], 0.2):
            frames, known = (np.diff(index, axis=0), seen[1:] & seen[:-1]) if changes else (index, seen)
            return estimate_motion(frames, known, grid, guess=(best - _SIDE) * pixel)
    return motion


def _correlations(frames: np.ndarray) -> np.ndarray:
    """Of each frame with the next, over their overlap, at every shift. No shift is at ``[_SIDE, _SIDE]``."""
    size = (2 * _SIDE, 2 * _SIDE)
    waves = fft.rfft2(frames, size)
    whole, earlier, later = fft.rfft2(
        np.stack([np.ones_like(frames[0]), np.square(frames[:-1]).sum(0), np.square(frames[1:]).sum(0)]), size
    )
    products = [(waves[1:] * waves[:-1].conj()).sum(0), whole * earlier.conj(), later * whole.conj(), abs(whole) ** 2]
    shared, before, after, overlap = fft.fftshift(fft.irfft2(np.stack(products), size), axes=(1, 2))
    return shared / np.sqrt(abs(before * after) + 1e-4) * (overlap > _LEAST_OVERLAP * _SIDE**2)
