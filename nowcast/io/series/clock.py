"""From one station's clock times to UTC, across daylight-saving changes."""

from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from nowcast.io.series.stamps import NO_TIME, SECOND

HOUR = 3600 * SECOND
DAY = 24 * HOUR

# One zone for each widespread rule of when clocks change.
_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "Asia/Jerusalem", "Africa/Cairo"),
)


def usual_step(times: np.ndarray) -> int:
    """The commonest step in ns between sorted distinct stamps, unmoved by a logger's seconds of jitter."""
    steps = np.diff(times)
    if np.median(steps) >= 55 * SECOND:
        minutes = np.maximum(np.round(steps / (60 * SECOND)), 1).astype(np.int64) * 60 * SECOND
        steps = steps if np.mean(steps == np.median(steps)) > 0.8 else minutes
    sizes, counts = np.unique(steps, return_counts=True)
    return int(sizes[counts.argmax()])


def localise(times: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Clock times, in the file's order, as UTC. A time that the clocks skipped becomes ``NO_TIME``."""
    if np.sign(np.diff(times)).sum() < 0:
        return localise(times[::-1], zone)[::-1]
    plain = _localise(times, zone)
    if not (faults := _count_faults(plain)):
        return plain
    # Meters that stamp the end of an interval write the moment of the change by the old clock.
    ending = _localise(times - 1, zone)
    ending[ending != NO_TIME] += 1
    return ending if _count_faults(ending) < faults else plain


def daylight_saving_sign(times: np.ndarray, *, unless: tzinfo = UTC) -> str | None:
    """Words for an hour that is skipped or repeated just when clocks change somewhere, but not in ``unless``."""
    distinct, counts = np.unique(times, return_counts=True)
    if len(distinct) < 3 or (step := usual_step(distinct)) > HOUR:
        return None
    repeats = distinct[counts > 1]
    days, first, per_day = np.unique(repeats // DAY, return_index=True, return_counts=True)
    repeated = repeats[first][per_day == HOUR // step] + step // 2
    before = np.flatnonzero(np.diff(distinct) == HOUR + step)
    skipped = distinct[before] + (HOUR + step) // 2
    # Where such faults are common, one that falls on the night of a change is chance.
    rare = 2 + (distinct[-1] - distinct[0]) / DAY / 30
    for verb, moments, common in (("repeat", repeated, len(days) > rare), ("skip", skipped, len(before) > rare)):
        if common or not len(moments):
            continue
        moments = moments[~_at_change(moments, step, unless, verb)]
        for rule in map(ZoneInfo, _RULES):
            if len(hits := moments[_at_change(moments, step, rule, verb)]):
                return f"{verb} an hour on {pd.Timestamp(hits[0]):%Y-%m-%d}"
    return None


def _at_change(moments: np.ndarray, step: int, zone: tzinfo, verb: str) -> np.ndarray:
    """Which moments the zone's clocks repeat or skip, whether stamps mark the start or the end of a step."""
    index = pd.DatetimeIndex(np.concatenate([moments, moments - step // 2 - 1]).view("M8[ns]"))
    if verb == "repeat":
        placed = index.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
    else:
        placed = index.tz_localize(zone, ambiguous=np.ones(len(index), dtype=bool), nonexistent="NaT")
    return placed.isna().reshape(2, -1).any(axis=0)


def _count_faults(times: np.ndarray) -> int:
    return len(times) - len(pd.unique(times[times != NO_TIME]))


def _localise(times: np.ndarray, zone: tzinfo) -> np.ndarray:
    index = pd.DatetimeIndex(times.view("M8[ns]"))
    early, late = (
        index.tz_localize(zone, ambiguous=np.full(len(index), summer), nonexistent="NaT").to_numpy("M8[ns]").view("i8")
        for summer in (True, False)
    )
    utc = np.minimum(early, late)
    twofold = np.flatnonzero(early != late)
    for night in np.unique(times[twofold] // DAY):
        rows = twofold[times[twofold] // DAY == night]
        # The second pass begins where the clock steps back or, in a sorted file, with each stamp's second row.
        stepped_back = np.cumsum(np.diff(times[rows], prepend=times[rows[0]]) < 0) > 0
        second = rows[stepped_back | pd.Index(times[rows]).duplicated()]
        utc[second] = np.maximum(early, late)[second]
    return utc
