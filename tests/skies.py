"""Synthetic skies with known motion."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

NOON = pd.Timestamp("2020-06-21 11:00")
STEP = pd.Timedelta("15min")


def drifting_clouds(wind=(1, 2), frames=12, shape=(48, 64), seed=0):
    """An index (frame, lat, lon) that moves ``wind`` whole pixels north and east each frame, unchanged."""
    rng = np.random.default_rng(seed)
    sky = sum(gaussian_filter(rng.normal(size=(192, 192)), size, mode="wrap") * size for size in (1.5, 4, 9))
    sky = 0.6 + 0.4 * np.tanh(sky / sky.std())
    moved = [np.roll(sky, np.multiply(wind, frame), (0, 1))[: shape[0], : shape[1]] for frame in range(frames)]
    return np.array(moved, dtype=np.float32)


def as_dataset(index, init=NOON, spacing=0.04):
    """A file's worth of index whose fourth frame is at ``init``."""
    frames, rows, columns = index.shape
    coords = {
        "time": init + STEP * (np.arange(frames) - 3),
        "lat": 46 + spacing * np.arange(rows),
        "lon": 7 + spacing * np.arange(columns),
    }
    return xr.Dataset({"clearsky_index": (("time", "lat", "lon"), index, {"units": "1"})}, coords)
