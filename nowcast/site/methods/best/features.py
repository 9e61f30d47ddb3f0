"""What is known of each row, ``horizon`` rows before it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nowcast.site.methods.base import lagged, step_of

_LAGS = 6
_WINDOWS = (3, 6, 12)  # Rows.
_DIM = 0.01  # Of the largest clear sky. Dawn's light is too weak to score, but it does show the clouds.
_CALM, _JUMP = 0.012, 0.05  # Changes of the index over one row.
_CLEAR = 0.8  # A calm index above this is a cloudless sky.
_LONG_AGO = 200  # Rows.


class Problem(NamedTuple):
    """``value = scale * (anchor + change)``, where ``change`` is to be learned from ``features``, which may be NaN."""

    features: np.ndarray
    anchor: np.ndarray
    scale: np.ndarray


def typical_index(frame: pd.DataFrame) -> np.ndarray:
    """The index's mean, the largest scale and the index's spread, which put any series on a like footing."""
    rows = frame[frame["day"] & frame["value"].notna()]
    if "clear" not in frame:
        return np.array([rows["value"].mean(), 1.0, 3 * rows["value"].std()])
    return np.array([rows["value"].sum() / rows["clear"].sum(), rows["clear"].max(), 1.0])


def pose(frame: pd.DataFrame, horizon: int, typical: np.ndarray) -> Problem:
    usual, brightest, spread = typical
    scale = spread * (frame["clear"].to_numpy(float) if "clear" in frame else np.ones(len(frame)))
    usual, daily = usual / spread, max(1, round(pd.Timedelta("1D") / abs(step_of(frame))))

    def as_index(values: pd.Series) -> pd.Series:
        index = values.astype(float) / np.where(scale > _DIM * brightest * spread, scale, np.nan)
        return index.clip(0, 2) if "clear" in frame else index

    index = as_index(frame["value"])
    last = index.shift(horizon)
    anchor = last.fillna(usual)
    calm = _is_calm(index) & ((index > _CLEAR) if "clear" in frame else True)
    ceiling, *same_hour = _at_this_hour(index, horizon, daily)
    # Levels of the index are given as their distance from the anchor, so that each proposes a change.
    levels = [ceiling, *same_hour, *(level.shift(horizon) for level in _levels(index, frame["day"], calm, daily))]

    columns = [anchor - usual, last.isna(), ceiling.diff(horizon), ceiling.shift(horizon) - last]
    columns += [level - anchor for level in levels]
    columns += [movement.shift(horizon) for movement in _movements(index, calm, daily)]
    columns += _clock_and_sun(frame, horizon)
    if "top" in frame:
        columns += _clear_sky(frame, horizon, daily, anchor)
    for name in frame.columns[frame.columns.str.fullmatch(f"x:[^@]*(@{horizon})?")]:
        outside = as_index(frame[name])
        columns += [frame[name], outside - anchor, outside.diff(horizon)]
    return Problem(np.stack(columns, axis=1, dtype=np.float32), anchor.to_numpy(), scale)


def _is_calm(index: pd.Series) -> pd.Series:
    return index.diff().abs().rolling(2).max() < _CALM


def _at_this_hour(index: pd.Series, horizon: int, daily: int) -> list[pd.Series]:
    """Over the last two weeks: about the 80th percentile, the mean and the latest.

    The sky at its brightest shows the clear sky's bias and the horizon's shade.
    """
    days_ago = daily * -(-horizon // daily)
    earlier = pd.DataFrame(lagged(index.to_numpy(), range(days_ago, days_ago + 14 * daily, daily)), index.index)
    place = (0.8 * (earlier.count(axis=1).to_numpy() - 1)).round().astype(int).clip(0)
    ceiling = np.sort(earlier.to_numpy(), axis=1)[np.arange(len(index)), place]
    return [pd.Series(ceiling, index.index), earlier.mean(axis=1), earlier[0]]


def _levels(index: pd.Series, day: pd.Series, calm: pd.Series, daily: int) -> list[pd.Series]:
    """Where the index has been, up to each row."""
    bright = index.where(day)
    levels = [bright.ffill(limit=daily), bright.where(calm).ffill(limit=3 * daily)]
    levels += [bright.rolling(rows, min_periods=1).mean() for rows in (max(2, daily // 3), daily, 7 * daily)]
    for rows in _WINDOWS:
        window = index.rolling(rows, min_periods=2)
        levels += [window.mean(), window.max(), window.min()]
    levels += [index.rolling(rows, min_periods=2).median() for rows in (4, 12)]
    return levels + [index.ewm(alpha=alpha).mean() for alpha in (0.4, 0.12)]


def _movements(index: pd.Series, calm: pd.Series, daily: int) -> list[pd.Series]:
    """How the index has been changing, up to each row."""
    move = index.diff()
    bend = move.diff()
    columns = [*(move.shift(lag) for lag in range(_LAGS - 1)), index.diff(2), bend]
    for rows in (1, *(window - 1 for window in _WINDOWS), daily, 7 * daily):
        columns.append(np.log(move.abs().rolling(rows, min_periods=1).mean() + 0.005))
    columns += [np.log(bend.abs().rolling(rows, min_periods=1).mean() + 0.002) for rows in (1, 3)]
    return [*columns, np.log1p(_rows_since(calm)), np.log1p(_rows_since(move.abs() > _JUMP))]


def _rows_since(event: pd.Series) -> pd.Series:
    row = pd.Series(np.arange(len(event)), event.index)
    return (row - row.where(event).ffill()).clip(upper=_LONG_AGO)


def _clock_and_sun(frame: pd.DataFrame, horizon: int) -> list[pd.Series]:
    hour = pd.Series(2 * np.pi * ((frame.index - frame.index.normalize()) / pd.Timedelta("1D")), frame.index)
    columns = [np.sin(hour), np.cos(hour)]
    if "zenith" in frame:
        sun = np.cos(np.radians(frame["zenith"]))
        columns += [sun, sun.diff(horizon), np.log(sun.clip(lower=0.02))]
    return columns


def _clear_sky(frame: pd.DataFrame, horizon: int, daily: int, anchor: pd.Series) -> list[pd.Series]:
    """Haze and vapour in the clear sky hint at clouds, and its jumps move the index but not the light."""
    clear, top = frame["clear"], frame["top"].where(frame["top"] > 15)
    passed = (clear / top).where(clear > 0)  # The share of the light that a cloudless sky lets through.
    air = np.log(passed.where(frame["day"])) * top.clip(lower=50) ** 0.6
    clearness = (frame["value"] / top).shift(horizon)
    # The index, should the clearness stay as it is, and should the light itself.
    kept = [clearness / passed, frame["value"].shift(horizon) / clear.where(clear > 10)]
    bounded = [clearness, *(level - anchor for level in kept), np.log(passed).diff().diff(), np.log(passed).diff(4)]
    columns = [air, air.diff(horizon), air - air.rolling(7 * daily, min_periods=1).mean(), np.log(clear.clip(lower=10))]
    return columns + [column.clip(-3, 8) for column in bounded]
