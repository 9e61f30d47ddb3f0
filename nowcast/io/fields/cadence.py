"""The time between frames, in a feed that drops some, sends a stray one, or changes its pace."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

_NIGHT = np.timedelta64(6, "h")
_RUN = 3  # Equal gaps that make a cadence. One stray frame can make two.


def usual_gap(stamps: np.ndarray, stated: Iterable[pd.Timedelta | None] = ()) -> pd.Timedelta | None:
    """The commonest gap, or the smallest among a few frames. A ``stated`` one holds if no frames are that close."""
    gaps = np.diff(np.unique(stamps))
    least = min(filter(None, stated), default=None)
    if not gaps.size or (least is not None and least < gaps.min()):
        return least
    lengths, counts = np.unique(gaps[(gaps < _NIGHT) | (gaps == gaps.min())], return_counts=True)
    commonest = lengths[counts.argmax()]
    split_by_a_stray = commonest in gaps[1:] + gaps[:-1]
    return pd.Timedelta(commonest if counts.max() >= _RUN or split_by_a_stray else lengths[0])


def step_at(stamps: pd.DatetimeIndex, time: pd.Timestamp, usual: pd.Timedelta) -> pd.Timedelta:
    """The cadence of the frames up to ``time``: the ``usual`` one, unless they keep another."""
    end = int(stamps.searchsorted(time, side="right"))
    gaps = np.diff(stamps.values[max(0, end - _RUN - 1) : end])
    if len(gaps) < 2 or stamps[end - 1] != time or gaps[-1] != gaps[-2] or gaps[-1] >= _NIGHT:
        return usual
    kept_up = len(gaps) == _RUN and gaps[0] == gaps[-1]
    return pd.Timedelta(gaps[-1]) if kept_up or gaps[-1] > usual else usual


def on_beat(stamps: np.ndarray, cadence: pd.Timedelta, anchor: np.datetime64 | None = None) -> np.ndarray:
    """Which stamps lie whole steps from ``anchor``. By default from a round time, unless most keep another beat."""
    phases = stamps.astype("M8[ns]").astype(np.int64) % cadence.value
    if anchor is not None:
        return phases == pd.Timestamp(anchor).value % cadence.value
    beats, counts = np.unique(phases, return_counts=True)
    return phases == beats[(counts * np.where(beats == 0, 2, 1)).argmax()]


def is_strided(times: np.ndarray, cadence: pd.Timedelta | None) -> bool:
    """Whether frames were taken at a longer step. Under four may be one window with frames missing."""
    return cadence is not None and len(times) >= 4 and bool(np.abs(np.diff(times)).min() > cadence.to_timedelta64())
