"""From energy, per interval or as a meter's running count, to mean power."""

import numpy as np
import pandas as pd

from nowcast.io.series.clock import DAY, HOUR

_STEADY_STEPS = 24
_FEWEST_LEVELS, _MOST_STANDBY = 20, 0.05


def is_cumulative(times: np.ndarray, energy: np.ndarray) -> bool:
    """Whether readings only rise, bar resets. Energy per interval falls every afternoon, as often as it rose."""
    times, energy = times[~np.isnan(energy)], energy[~np.isnan(energy)]
    change = np.diff(energy)
    rises, falls = np.sum(change > 0), change < 0
    if not rises:
        return False
    if times[-1] - times[0] < 0.8 * DAY:  # A morning rises too, but from nothing.
        return bool(not falls.any() and energy[0] > 10 * (energy[-1] - energy[0]))
    resets = falls & (energy[1:] < 0.1 * energy[:-1])
    return bool(np.sum(falls & ~resets) <= 0.05 * rises and falls.sum() <= 0.25 * rises)


def cannot_be_power(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether readings keep rising for days. That overrules a header, so it takes more proof than ``is_cumulative``."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if np.sum(np.diff(values) > 0) < _STEADY_STEPS:
        return False
    return bool(times[-1] - times[0] >= 2 * DAY) and is_cumulative(times, values)


def is_negated(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether a meter counts production below zero, in kW or kWh. A dead plant's own draw is small and steady."""
    known = values[~np.isnan(values)]
    if len(np.unique(known[known < 0])) < _FEWEST_LEVELS:
        return False
    low, high = np.quantile(known, [0.01, 0.95])
    if low > -_MOST_STANDBY or high > -0.05 * low:
        return False
    return bool(high > 0.25 * low) or is_cumulative(times, -values)


def per_interval_to_power(times: np.ndarray, energy: np.ndarray, step: int) -> np.ndarray:
    return energy * HOUR / _local_steps(times, step)


def counter_to_power(times: np.ndarray, energy: np.ndarray, step: int, label: str | None) -> np.ndarray:
    """Mean power up to each reading, or from it if ``label`` is start. NaN over a reset, or a gap with a gain."""
    gain, span = np.diff(energy), np.diff(times)
    # A logger that drops to zero and comes back has not produced its whole count in one step.
    lost = pd.Series(energy[:-1]).where(gain < 0).ffill().to_numpy()
    recovered = (energy[:-1] < lost) & (energy[1:] >= lost) & (gain > 0.5 * lost)
    known = (gain == 0) | ((gain > 0) & ~recovered & (span < 1.5 * _local_steps(times, step)[1:]))
    power = np.where(known, gain * HOUR / span, np.nan)
    return np.append(power, np.nan) if label == "start" else np.insert(power, 0, np.nan)


def _local_steps(times: np.ndarray, usual: int) -> np.ndarray:
    """Each row's interval: the last step that held for a good while, since a new meter may bring a new one."""
    steps = pd.Series(np.diff(times))
    held = steps.groupby((steps != steps.shift()).cumsum()).transform("size")
    steady = steps.where((held >= _STEADY_STEPS) & (steps < DAY)).ffill().bfill().fillna(usual).to_numpy()
    return np.insert(steady, 0, steady[0])
