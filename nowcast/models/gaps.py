"""Filling the gaps of the input frames, so that no model meets a NaN."""

import cv2
import numpy as np
import torch

from nowcast.core.grid import Grid
from nowcast.models.advect import sample, trace_back
from nowcast.models.motion import estimate_motion

# With nothing seen at all, as before sunrise: a typical daytime mean.
UNKNOWN_INDEX = 0.7

_NARROW_GAP = np.ones((5, 5), dtype=np.uint8)


def fill_gaps(index: np.ndarray, seen: np.ndarray, grid: Grid) -> np.ndarray:
    """Frames ``(frame, lat, lon)`` with a value wherever ``seen`` is False.

    Narrow gaps are interpolated. Wide ones, up to a whole frame, take the clouds that the nearest frame saw, moved
    to where they should be by now; what no frame saw is interpolated too.
    """
    if seen.all():
        return index
    if not seen.any():
        return np.full_like(index, UNKNOWN_INDEX)
    usable = [frame for frame in range(len(index)) if seen[frame].any()]
    filled = np.zeros_like(index)
    for frame in usable:
        filled[frame] = interpolate(index[frame], seen[frame])
    for frame in set(range(len(index))) - set(usable):
        filled[frame] = filled[usable[-1]]

    wide = np.stack([cv2.dilate(mask.view(np.uint8), _NARROW_GAP) == 0 for mask in seen]) & seen.any(axis=0)
    if not wide.any():
        return filled
    motion = torch.from_numpy(estimate_motion(filled, seen, grid))
    sources = torch.from_numpy(np.stack([filled, seen.astype(np.float32)], axis=1))
    for frame in np.flatnonzero(wide.any(axis=(1, 2))).tolist():
        for other in sorted(set(usable) - {frame}, key=lambda other: -abs(other - frame)):  # The nearest writes last.
            origin = trace_back(motion if other < frame else -motion, abs(other - frame), grid.shape)[-1:]
            moved, moved_seen = sample(sources[other][None], origin)[0].numpy()
            np.copyto(filled[frame], moved, where=wide[frame] & (moved_seen > 0.5))
    return filled


def interpolate(frame: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Fill gaps from ever coarser means of what was seen, so that the deeper a gap, the smoother its filling."""
    if seen.all():
        return frame
    total, weight = np.where(seen, frame, np.float32(0)), seen.astype(np.float32)
    return np.where(seen, frame, _push_pull(total, weight))


def _push_pull(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if total.size == 1 or weight.min() > 0.25:
        return total / weight
    coarse = cv2.pyrUp(_push_pull(cv2.pyrDown(total), cv2.pyrDown(weight)), dstsize=total.shape[::-1])
    lacking = np.maximum(0.25 - weight, 0)
    return (total + lacking * coarse) / (weight + lacking)
