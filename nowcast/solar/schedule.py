"""Which init times are worth a forecast, by the sun at one place."""

import numpy as np
import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.solar.position import as_times, cos_zenith

SCHEDULES = {
    "paper": "has a full hour from 1 h after sunrise to 3 h before sunset as its first lead time",
    "daylight": "has the sun up",
}

_SUNRISE = np.cos(np.radians(90.833))  # The sun's upper edge on the horizon, with refraction.


def check_schedule(schedule: str) -> None:
    if not isinstance(schedule, str) or schedule not in SCHEDULES:
        raise NowcastError(f"--schedule is {schedule!r}. Choose from {', '.join(SCHEDULES)}.")


def on_schedule(
    schedule: str, init_times: pd.DatetimeIndex, step: pd.Timedelta, latitude: float, longitude: float
) -> np.ndarray:
    """Whether each init time is on the schedule, at a place in degrees.

    ``daylight`` wants the sun up at the init time. ``paper`` wants the first lead time, ``step`` later, to be a full
    hour of UTC from 1 h after sunrise to 3 h before sunset (Lanzilao and Meyer 2026, section 4).
    """
    check_schedule(schedule)
    times = as_times(init_times)
    if schedule == "daylight":
        return _sun_up(times, latitude, longitude)
    first = times + step
    chosen = np.array(first == first.floor("h"))
    for hours in range(-1, 4):  # Every hour is tried, since a night near the poles can be shorter than the window.
        chosen &= _sun_up(first + pd.Timedelta(hours=hours), latitude, longitude)
    return chosen


def _sun_up(times: pd.DatetimeIndex, latitude: float, longitude: float) -> np.ndarray:
    return np.asarray(cos_zenith(times, latitude, longitude).ravel() >= _SUNRISE)
