"""The stages that both published SolarSTEPS models take from pysteps: motion and advection.

Motion and positions are ``(2, lat, lon)`` arrays in pixels, rows first; pysteps itself puts columns first.
"""

import io
import threading
import warnings
from contextlib import redirect_stdout
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from scipy.ndimage import map_coordinates

from nowcast.models.base import Prediction

# A frame whose index spans less than this holds rounding noise, not clouds.
_FLAT_RANGE = 1e-4
_IMPORT_LOCK = threading.Lock()


@cache
def load_pysteps() -> ModuleType:
    """Import pysteps without its banner."""
    # Two threads that swapped sys.stdout at once could leave it swapped for good.
    with _IMPORT_LOCK, redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return import_module("pysteps")


def textured_frames(frames: np.ndarray) -> np.ndarray:
    """The numbers of the frames that show a pattern."""
    return np.flatnonzero(np.ptp(frames, axis=(1, 2)) > _FLAT_RANGE)


def lucas_kanade(frames: np.ndarray) -> np.ndarray:
    """Dense Lucas-Kanade motion in pixels a step; zero where there is nothing to track.

    Tracking into a flat frame gives arbitrary vectors, so only the newest evenly spaced frames with a pattern count.
    """
    usable = textured_frames(frames)
    if len(usable) < 2:
        return np.zeros((2, *frames.shape[1:]))
    gaps = np.diff(usable)
    last = np.flatnonzero(gaps == gaps.min())[-1]
    first = last
    while first > 0 and gaps[first - 1] == gaps[last]:
        first -= 1
    track = load_pysteps().motion.get_method("lucaskanade")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its outlier test warns when all the vectors agree.
        motion = track(frames[usable[first : last + 2]].astype(float))
    return np.nan_to_num(motion[::-1]) / gaps[last]


def trace_back(motion: np.ndarray, steps: int) -> np.ndarray:
    """Semi-Lagrangian departure points ``(step, 2, lat, lon)``: where each pixel's cloud was that many steps ago."""
    extrapolate = load_pysteps().extrapolation.get_method("semilagrangian")
    pixels = np.indices(motion.shape[1:])
    origin = np.empty((steps, *motion.shape))
    displacement = None
    for step in range(steps):
        _, displacement = extrapolate(None, motion[::-1], 1, displacement_prev=displacement, return_displacement=True)
        origin[step] = pixels + displacement[::-1]
    return origin


def advect(field: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Bilinear values of ``field`` at departure points. What flows in takes the value at the nearest edge."""
    return map_coordinates(field, origin, order=1, mode="nearest")


def to_prediction(index: np.ndarray, origin: np.ndarray, device: torch.device) -> Prediction:
    """pysteps works on the host, so only the result goes to the device."""
    return Prediction(
        index=torch.as_tensor(index, dtype=torch.float32, device=device).clamp(min=0),
        origin=torch.as_tensor(origin, dtype=torch.float32, device=device),
    )
