"""A site's clear sky on the frame's stamps, without gaps."""

import numpy as np
import pandas as pd

from nowcast.core.errors import NowcastError, warn
from nowcast.core.times import centre_offset, show_time
from nowcast.io.site import ClearFile
from nowcast.solar.clearsky import DAYLIGHT_CLEAR_SKY, clear_sky
from nowcast.solar.timing import to_minutes

DARK = 10.0  # W m-2

_DAY = pd.Timedelta(days=1)


def fill_from_model(given: np.ndarray, modelled: np.ndarray, step: pd.Timedelta) -> np.ndarray:
    """Fill gaps with the model, scaled to the level of the last 24 hours of daylight before each."""
    both = np.isfinite(given) & (modelled > DAYLIGHT_CLEAR_SKY)
    pairs = pd.DataFrame({"given": given, "modelled": modelled})[both]
    sums = pairs.rolling(max(_DAY // step, 1), min_periods=1).sum()
    level = (sums["given"] / sums["modelled"]).reindex(range(len(given))).ffill().fillna(1.0).to_numpy()
    return np.where(np.isfinite(given), given, level * modelled)


def fill_from_other_days(given: pd.Series, measured: pd.Series, source: str) -> np.ndarray:
    """Fill gaps with the last value at the same time of day, else the next day's. For a site without a place."""
    stamps = pd.DatetimeIndex(given.index)
    clock, past = stamps - stamps.normalize(), pd.Series(stamps <= measured.last_valid_index(), stamps)
    filled = given.groupby(clock).ffill().fillna(given.groupby(clock).bfill(limit=1))
    # Many files leave the night out, or its clear sky blank.
    night = (past.groupby(clock).transform("sum") > 1) | (measured.groupby(clock).transform("max") <= DARK)
    unknown = filled.isna() & ~night
    if (ahead := stamps[unknown & ~past]).size:
        raise NowcastError(
            f"{source} has no clear sky for {show_time(ahead[0])}, nor for that time on another day. Put its future "
            "values in rows whose measurement is empty, give two days of rows or more, or fit with --lat and --lon."
        )
    if unknown.any():
        warn(
            f"{source} has no clear sky for {show_time(stamps[unknown][0])}, so that counts as night. Give two days of "
            "rows or more, or fit with --lat and --lon."
        )
    return filled.fillna(0.0).to_numpy()


def resample_file(
    file: ClearFile, stamps: pd.DatetimeIndex, step: pd.Timedelta, label: str, modelled: np.ndarray, model: str
) -> np.ndarray:
    """The file's clear sky for each row, NaN where it has none. ``modelled`` is the ``model``'s for the same rows."""
    starts = pd.date_range(file.values.index[0], file.values.index[-1], freq=file.interval, unit="ns")
    values = file.values.reindex(starts).to_numpy(float)
    edges = to_minutes(starts.append(starts[-1:] + file.interval))
    middles = to_minutes(stamps + centre_offset(step, label))
    if label != "instant" and file.interval <= step:
        result = _mean_between(edges, values, middles, step / pd.Timedelta("1min"))
    else:
        # The file gives the level, and the model the shape within each of the file's intervals.
        coarse = clear_sky(starts, *file.place, model=model, interval=file.interval, label="start")
        ratio = np.divide(values, coarse, out=np.where(np.isnan(values), np.nan, 1.0), where=coarse > 1)
        result = modelled * np.interp(middles, (edges[1:] + edges[:-1]) / 2, ratio)
        result[(middles < edges[0]) | (middles > edges[-1])] = np.nan
    if np.isnan(result).all():
        warn(
            f"{file.source} runs from {show_time(starts[0])} to {show_time(starts[-1])}, outside the measurements, so "
            "the clear sky is modelled instead. Download their period."
        )
    return result


def _mean_between(edges: np.ndarray, values: np.ndarray, middles: np.ndarray, width: float) -> np.ndarray:
    """The mean of a step function over a window about each middle, NaN unless it is known throughout."""

    def integral(heights: np.ndarray) -> np.ndarray:
        running = np.append(0, np.cumsum(heights * np.diff(edges)))
        return np.interp(middles + width / 2, edges, running) - np.interp(middles - width / 2, edges, running)

    return np.where(integral(np.isfinite(values)) > 0.999 * width, integral(np.nan_to_num(values)) / width, np.nan)
