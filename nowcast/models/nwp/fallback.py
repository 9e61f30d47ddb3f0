"""A spoilt run gives way to the sound one before it."""

from collections.abc import Callable, Iterator

import pandas as pd

from nowcast.core.errors import NowcastError, warn
from nowcast.core.times import show_time
from nowcast.io.nwp import NwpArchive, NwpRun
from nowcast.io.nwp.periods import UnknownPeriod

_RUNS_COMPARED = 2  # After as many, a smaller ensemble is the new size and no hole.


def read_sound(
    archive: NwpArchive, newest: pd.Timestamp, until: pd.Timestamp, members: int, read: Callable[[pd.Timestamp], NwpRun]
) -> NwpRun:
    """``read`` the run ``newest`` or, with a warning, the last sound one before it that reaches ``until``.

    A run that has lost members, and so has fewer than ``members``, is the last resort. With no run to use, the fault
    of the newest is raised.
    """
    faults: list[NowcastError] = []
    reasons, smaller = [], []

    def whole_first() -> Iterator[pd.Timestamp]:
        for run in _reaching(archive, newest, until):
            if lost := _lost_members(archive, run, until, members):
                reasons.append(f"{archive.source}: the run of {show_time(run)} lacks member {min(lost)}.")
                smaller.append(run)
            else:
                yield run
        yield from smaller

    for run in whole_first():
        try:
            found = read(run)
        except UnknownPeriod:
            raise
        except NowcastError as fault:
            faults.append(fault)
            reasons.append(str(fault))
        else:
            if run != newest:
                warn(f"{reasons[0]} The run of {show_time(run)} stands in.")
            return found
    raise faults[0]


def _reaching(archive: NwpArchive, newest: pd.Timestamp, until: pd.Timestamp) -> Iterator[pd.Timestamp]:
    yield newest
    yield from (run for run in archive.runs[archive.runs < newest][::-1] if archive.reach(run) >= until)


def _lost_members(archive: NwpArchive, run: pd.Timestamp, until: pd.Timestamp, members: int) -> set[int]:
    own = set(archive.members(run))
    if len(own) >= members:
        return set()
    for earlier in archive.runs[archive.runs < run][::-1][:_RUNS_COMPARED]:
        if own < (theirs := set(archive.members(earlier))) and archive.reach(earlier) >= until:
            return theirs - own
    return set()
