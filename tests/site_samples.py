"""Synthetic measurements of one site."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from nowcast.solar.clearsky import clear_sky

PLACE = {"lat": 46.8, "lon": 9.8, "altitude": 1500.0}


def _wander(count: int, seed: int) -> np.ndarray:
    return lfilter([0.5], [1, -0.87], np.random.default_rng(seed).standard_normal(count))


def sunlight(days: int = 30, step: str = "1h", seed: int = 0) -> pd.Series:
    times = pd.date_range("2025-04-01", periods=days * (pd.Timedelta("1D") // pd.Timedelta(step)), freq=step, unit="ns")
    index = (0.7 + 0.25 * _wander(len(times), seed)).clip(0.05, 1.05)
    return pd.Series(index * clear_sky(times, *PLACE.values()), times.rename("time"), name="ghi").round(2)


def temperature(days: int = 30, seed: int = 0) -> pd.Series:
    times = pd.date_range("2025-01-01", periods=24 * days, freq="1h", unit="ns", name="time")
    cycle = -4 * np.cos(2 * np.pi * times.hour.to_numpy() / 24)
    return pd.Series(cycle + 3 * _wander(len(times), seed) - 2, times, name="temperature").round(2)
