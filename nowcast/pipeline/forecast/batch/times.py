"""The init times that a batch is asked for."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError
from nowcast.core.times import show_duration, show_time, to_duration, to_utc
from nowcast.io.files.remote import is_url
from nowcast.io.tables.time_list import read_times

_MOST_TIMES = 1_000_000


def listed_times(times: Any) -> list[pd.Timestamp]:
    if isinstance(times, os.PathLike) or is_url(times) or (isinstance(times, str) and Path(times).is_file()):
        times = read_times(times)
    elif isinstance(times, xr.DataArray):
        times = times.values.ravel()
    elif isinstance(times, str) or not isinstance(times, Iterable):
        times = [times]
    stamps = sorted({to_utc(time) for time in times})
    if not stamps:
        raise NowcastError("The list of times is empty. Give at least one, or no list for the newest frame.")
    return stamps


def range_of_times(frames: pd.DatetimeIndex, start: Any, end: Any, every: Any) -> list[pd.Timestamp]:
    first, last = frames[0] if start is None else to_utc(start), frames[-1] if end is None else to_utc(end)
    if start is not None and end is not None and first > last:
        raise NowcastError(f"--start {show_time(first)} is after --end {show_time(last)}. Swap them.")
    inside = frames[(frames >= first) & (frames <= last)]
    if inside.empty:
        raise NowcastError(
            f"No frame lies in the range asked for: the fields run from {show_time(frames[0])} to "
            f"{show_time(frames[-1])}. Change --start or --end."
        )
    if every is None:
        return list(inside)
    step = to_duration(every)
    if start is None:  # Prefer round times, such as full hours, if the archive has them.
        first = next(iter(inside[inside == inside.floor(step)]), first)
    if (last - first) // step >= _MOST_TIMES:
        raise NowcastError(
            f"Every {show_duration(step)} from {show_time(first)} to {show_time(last)} is over {_MOST_TIMES:,} "
            "times. Shorten the range, or lengthen --every."
        )
    return list(pd.date_range(first, last, freq=step, unit="ns"))
