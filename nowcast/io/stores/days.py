"""Sets of days as folders and forecasts state them: ``2026-02-01/2026-02-18,2026-03-01``. A day counts from 1970."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from nowcast.core.splits import TEST, solar_day, split_of
from nowcast.core.times import to_utc

_FIRST = date(1970, 1, 1)


def show_days(days: Iterable[int]) -> str:
    dates = np.array(sorted(set(days)), np.int64).astype("datetime64[D]")
    runs = np.split(dates, np.flatnonzero(np.diff(dates).astype(int) > 1) + 1)
    return ",".join(f"{run[0]}/{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run))


def read_days(*texts: str) -> set[int]:
    """The days that any of the ``texts`` lists."""
    days: set[int] = set()
    for run in {run for text in texts for run in text.split(",")}:
        first, _, last = run.partition("/")
        start, end = ((date.fromisoformat(day) - _FIRST).days for day in (first, last or first))
        days.update(range(start, end + 1))
    return days


def without_test_days(days: Iterable[int]) -> list[int]:
    listed = np.fromiter(days, np.int64)
    return listed[split_of(listed) != TEST].tolist()


def power_days_in(period: Sequence[str], longitudes: Sequence[float]) -> str:
    """The days that a power fit can have learned from. However short its record, it leaves the test days out."""
    stamps = [to_utc(stamp) for stamp in period]
    wrapped = (np.asarray(longitudes) + 180) % 360 - 180
    first, last = solar_day(stamps, wrapped.min())[0], solar_day(stamps, wrapped.max())[-1]
    return show_days(without_test_days(range(first, last + 1)))


def _checked(text: str) -> str:
    if not read_days(text):
        raise ValueError("no day is listed")
    return text


Days = Annotated[str, AfterValidator(_checked)]
