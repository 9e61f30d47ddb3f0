"""What a horizon takes from the sun and the sky.

A horizon is a row of elevation angles in degrees, at evenly spaced azimuths from 0 (north), clockwise.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nowcast.core.times import centre_offset
from nowcast.solar.position import as_times, solar_position

_STEP = pd.Timedelta("150s")  # The sun moves 0.6 degrees, about its own width.
_SAMPLES_AT_ONCE = 500_000


def horizon_at(horizons: ArrayLike, azimuth: ArrayLike) -> np.ndarray:
    """Horizons ``(station, N)`` interpolated at ``azimuth`` ``(..., station)``; degrees, float32."""
    angles = np.asarray(horizons, dtype=np.float32)
    stations, count = angles.shape
    position = np.asarray(azimuth) * (count / 360)
    before = np.floor(np.nan_to_num(position)).astype(np.intp)
    weight = (position - before).astype(np.float32)
    station = np.arange(stations)
    return (1 - weight) * angles[station, before % count] + weight * angles[station, (before + 1) % count]


def sky_view_factor(horizons: ArrayLike) -> np.ndarray:
    """The share of an isotropic sky's light that reaches a level surface, from 0 to 1, for each station."""
    above_level = np.radians(np.maximum(np.asarray(horizons, dtype=np.float32), 0))
    return np.mean(np.cos(above_level) ** 2, axis=-1)


def sunlit_fraction(
    times: Any,
    latitude: ArrayLike,
    longitude: ArrayLike,
    altitude: ArrayLike,
    horizons: ArrayLike,
    *,
    interval: pd.Timedelta,
    label: str,
) -> np.ndarray:
    """The fraction of each interval with the sun's centre above the local horizon, ``(time, station)``, float32.

    This is Fig. 4 of Lanzilao and Meyer (2026). For the label ``instant`` the interval is centred on the stamp. Times
    are UTC, ``altitude`` is in metres, and a station whose horizon is NaN gets NaN.
    """
    angles, interval = np.asarray(horizons, dtype=np.float32), pd.Timedelta(interval)
    middles = as_times(times) + centre_offset(interval, label)
    steps = int(np.ceil(interval / _STEP))
    # Within an interval only the Earth's turning matters, and a later time is the same as a place further east.
    turn = np.linspace(-0.5, 0.5, steps + 1) * 360 * (interval / pd.Timedelta("1D"))
    longitudes = np.broadcast_to(np.asarray(longitude, dtype=float), len(angles)) + turn[:, None]
    fraction = np.empty((len(middles), len(angles)), dtype=np.float32)
    rows = max(1, _SAMPLES_AT_ONCE // max(longitudes.size, 1))
    for start in range(0, len(middles), rows):
        zenith, azimuth = solar_position(middles[start : start + rows], latitude, longitudes, altitude)
        clearance = 90 - zenith - horizon_at(angles, azimuth)
        fraction[start : start + rows] = _share_above_zero(clearance[:, :-1], clearance[:, 1:]).mean(axis=1)
    return fraction


def _share_above_zero(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """How much of the straight line from ``first`` to ``last`` is positive."""
    return (np.maximum(first, 0) + np.maximum(last, 0)) / np.maximum(abs(first) + abs(last), 1e-12)
