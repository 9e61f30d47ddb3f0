"""The scan delay that fields show. A late scan makes a cloudless morning too bright, and the afternoon too dark."""

import numpy as np
import pandas as pd

from nowcast.core.splits import solar_day
from nowcast.io.fields.frames import Frames
from nowcast.solar.clearsky import clear_sky
from nowcast.solar.scan import mean_delay

_DAYS, _FRAMES_A_DAY = 12, 16  # The most that are read,
_WINDOW, _STRIDE = 128, 4  # and of which pixels: every fourth of a square in the middle.
_LEAST_CLEAR_SKY = 100.0  # W m-2. Under less, products and models part ways.
_FEWEST_FRAMES = 3  # On each side of noon.
_FEWEST_PIXELS = 5
_CLOUDLESS_INDEX, _CLOUDLESS_SCATTER = 0.8, 0.015
_MINUTE = pd.Timedelta("1min")
_NOTABLE = 3 * _MINUTE  # Haze that grows through a day looks like a smaller delay.


def describe_delay(frames: Frames) -> str:
    """The delay in use, and for instants of irradiance the one that they show."""
    used = mean_delay(frames.scan_delay, frames.grid.lat)
    text = frames.scan_delay + f" ({used / _MINUTE:.1f} min here)" * frames.scan_delay.isalpha()
    if frames.quantity != "ghi" and frames.clear_sky != "file":
        return text
    if (shown := estimate_delay(frames)) is None:
        return f"{text}; too few cloudless pixels, from morning to afternoon, to check it"
    advice = f", so give --scan-delay {shown / _MINUTE:.0f}min" if abs(shown - used) >= _NOTABLE else ""
    if abs(shown) > 30 * _MINUTE:
        advice = ", which is more than any scan takes: check --label, and that the stamps are in UTC"
    return f"{text}; the sun's course in the fields shows {shown / _MINUTE:.1f} min{advice}"


def estimate_delay(frames: Frames) -> pd.Timedelta | None:
    """The median over pixels that stay cloudless for a day, or over the files' own clear sky; None if too few do."""
    grid, times = frames.grid, pd.DatetimeIndex(frames.times)
    rows, columns = (np.arange(size)[max(0, (size - _WINDOW) // 2) :][:_WINDOW:_STRIDE] for size in grid.shape)
    places = grid.lat[rows, None], grid.lon[columns], frames.altitude[np.ix_(rows, columns)]
    days = np.asarray(solar_day(times, float(grid.lon[columns].mean())))
    found = []
    for day in _spread(np.unique(days), _DAYS):
        chosen = np.flatnonzero(days == day)
        middle = clear_sky(times[chosen], places[0].mean(), places[1].mean(), 0)
        chosen = _spread(chosen[middle > _LEAST_CLEAR_SKY], _FRAMES_A_DAY)
        if len(chosen) < 2 * _FEWEST_FRAMES:
            continue
        seen = frames.values("ghi_clear" if frames.clear_sky == "file" else "ghi", chosen, rows, columns)
        clear, later = (
            clear_sky(times[chosen] + shift, *places, interval=frames.cadence, label=frames.label)
            for shift in (0 * _MINUTE, _MINUTE)
        )
        found += _minutes_late(*(values.reshape(len(chosen), -1).T for values in (seen, clear, later)))
    enough = min(_FEWEST_PIXELS, len(rows) * len(columns))
    return float(np.median(found)) * _MINUTE if len(found) >= enough else None


def _minutes_late(seen: np.ndarray, clear: np.ndarray, later: np.ndarray) -> list[float]:
    """For each cloudless pixel, from ``(pixel, frame)`` in W m-2; ``later`` is the clear sky a minute on.

    To first order, irradiance is the clear sky plus the delay times its rate of change. An error of the clear-sky model
    is the same on both sides of noon, and goes into an offset and a factor.
    """
    found = []
    for ghi, level, rate in zip(seen, clear, later - clear, strict=True):
        known = (level > _LEAST_CLEAR_SKY) & np.isfinite(ghi)
        if min((rate[known] > 0).sum(), (rate[known] < 0).sum()) < _FEWEST_FRAMES:
            continue
        terms, index = np.c_[level, rate, np.ones_like(level)][known] / level[known, None], ghi[known] / level[known]
        factors = np.linalg.lstsq(terms, index, rcond=None)[0]
        if min(index.mean(), factors[0]) > _CLOUDLESS_INDEX and (index - terms @ factors).std() < _CLOUDLESS_SCATTER:
            found.append(float(factors[1] / factors[0]))
    return found


def _spread(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
