"""What is known of each row, ``horizon`` rows before it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nowcast.site.methods.base import lagged, step_of

_LAGS = 6
_WINDOWS = (3, 6, 12)  # Rows.
_DIM = 0.01  # Of the largest clear sky. Dawn's light is too weak to score, but it does show the clouds.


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

    def as_index(values: pd.Series) -> np.ndarray:
        index = values.to_numpy(float) / np.where(scale > _DIM * brightest * spread, scale, np.nan)
        return index.clip(0, 2) if "clear" in frame else index

    index = as_index(frame["value"])
    bright = pd.Series(np.where(frame["day"], index, np.nan))
    recent = lagged(index, range(horizon, horizon + _LAGS))
    anchor = np.where(np.isnan(recent[:, 0]), usual, recent[:, 0])

    def known(series: pd.Series) -> np.ndarray:
        return series.shift(horizon).to_numpy()

    moves = pd.Series(index).diff().abs()
    # The sky of the last days at this hour, at its brightest, shows the clear sky's bias and the horizon's shade.
    days_ago = daily * -(-horizon // daily)
    earlier = pd.DataFrame(lagged(index, range(days_ago, days_ago + 14 * daily, daily)))
    ceiling = pd.Series(_upper_quantile(earlier.to_numpy()))
    levels = [ceiling.to_numpy(), earlier.mean(axis=1).to_numpy(), earlier[0].to_numpy()]
    levels += [known(bright.ffill(limit=daily)), known(bright.rolling(daily, min_periods=1).mean())]
    levels += [known(bright.rolling(max(2, daily // 3), min_periods=1).mean())]
    columns = [anchor - usual, np.isnan(recent[:, 0]), *(-np.diff(recent, axis=1).T)]
    columns += [ceiling - ceiling.shift(horizon), known(ceiling) - recent[:, 0]]
    for window in _WINDOWS:
        rolling = pd.Series(index).rolling(window, min_periods=2)
        levels += [known(rolling.mean()), known(rolling.max()), known(rolling.min())]
        columns.append(np.log(known(moves.rolling(window - 1, min_periods=1).mean()) + 0.005))
    columns += [np.log(known(moves) + 0.005), np.log(known(moves.rolling(daily, min_periods=1).mean()) + 0.005)]
    columns += [level - anchor for level in levels]

    hour = 2 * np.pi * ((frame.index - frame.index.normalize()) / pd.Timedelta("1D")).to_numpy()
    columns += [np.sin(hour), np.cos(hour)]
    if "zenith" in frame:
        sun = np.cos(np.radians(frame["zenith"]))
        columns += [sun, sun - sun.shift(horizon), np.log(sun.clip(lower=0.02))]
    if "top" in frame:
        # Haze and vapour in the clear sky hint at clouds, and its jumps move the index but not the light.
        air = np.log((frame["clear"] / frame["top"]).where(frame["day"])) / frame["top"].clip(lower=50) ** -0.6
        columns += [air, air - air.shift(horizon), air - air.rolling(7 * daily, min_periods=1).mean()]
    for name in frame.columns[frame.columns.str.fullmatch(f"x:[^@]*(@{horizon})?")]:
        outside = pd.Series(as_index(frame[name]))
        columns += [frame[name], outside - anchor, outside - outside.shift(horizon)]
    return Problem(np.stack(columns, axis=1, dtype=np.float32), anchor, scale)


def _upper_quantile(values: np.ndarray) -> np.ndarray:
    """Of each row, about the 80th percentile of what is there."""
    place = (0.8 * (np.isfinite(values).sum(axis=1, keepdims=True) - 1)).round().astype(int)
    return np.take_along_axis(np.sort(values, axis=1), place.clip(0), axis=1)[:, 0]
