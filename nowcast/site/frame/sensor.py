"""A site's dead or frozen pyranometer: which readings to leave out, and what to say of them."""

import re

import numpy as np
import pandas as pd

from nowcast.core.errors import warn
from nowcast.core.progress import log
from nowcast.core.times import show_time
from nowcast.io.site import SiteData
from nowcast.solar.sensors import HOUR, irradiance_faults, top_of_atmosphere

_IN_PLANE = re.compile("poa|gti|gii|tilt|plane", re.IGNORECASE)
_BEAM = re.compile("dni|direct|beam", re.IGNORECASE)  # It is 0 under any cloud.
_CLEAR_SHARE = 0.75  # Of the light above the atmosphere, about what a clear sky lets through.
_HIGHEST_IN_KW = 2.0


def sensor_faults(table: pd.DataFrame, data: SiteData, label: str) -> tuple[pd.Series, pd.Series]:
    """The rows known to be faulty when they were read, and those known by the end of ``table``, which are reported."""
    values, top = table["value"], _light(table, data, label)
    if top is None or _in_kilowatts(values, top):
        return (none := pd.Series(False, values.index)), none
    at_once, by_now = (irradiance_faults(values, top, data.interval, hindsight=seen) for seen in (False, True))
    faulty = by_now.any(axis=1)
    if faulty.any():
        kinds = {"dead": "near 0 by day", "frozen": "frozen at one value"}
        found = ", ".join(f"{count} {kinds[str(name)]}" for name, count in by_now.sum().items() if count)
        first, last = map(show_time, faulty.index[faulty][[0, -1]])
        message = f"{data.source}: readings that count as missing, from {first} to {last}: {found}."
        if faulty[values.last_valid_index()] or faulty.sum() * data.interval >= 3 * HOUR:
            warn(f"{message} Check the sensor and its logger, or else --units and --timezone.")
        else:
            log.info("%s", message)
    return at_once.any(axis=1), faulty


def in_hindsight(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame that was read with ``mark_faults``, without the readings that later ones showed to be faulty."""
    return as_read(frame).assign(value=frame["value"].mask(frame["faulty"]))


def as_read(frame: pd.DataFrame) -> pd.DataFrame:
    """The same frame with only what was known at each row."""
    return frame.drop(columns="faulty")


def _light(table: pd.DataFrame, data: SiteData, label: str) -> np.ndarray | None:
    """W m-2 above the atmosphere; None for a series that may well be 0 or constant by day."""
    in_plane = data.kind == "tilted" and _IN_PLANE.search(data.column) and not _BEAM.search(data.column)
    if data.kind != "ghi" and not in_plane:
        return None
    if data.place:
        return top_of_atmosphere(pd.DatetimeIndex(table.index), data.interval, label, data.place.lat, data.place.lon)
    return table["clear"].to_numpy(float) / _CLEAR_SHARE if "clear" in table else None


def _in_kilowatts(values: pd.Series, top: np.ndarray) -> bool:
    """Tiny readings that follow the sun have a wrong unit, which has a warning of its own."""
    if not values.max() < _HIGHEST_IN_KW or values.nunique() < 10 or not np.nanstd(top):
        return False
    return bool(values.corr(pd.Series(top, values.index)) > 0.6)
