"""A synthetic site, and forecasts of it whose errors are known."""

import numpy as np
import pandas as pd
from scipy.stats import norm

TEST_FROM = pd.Timestamp("2024-03-11")
LEVELS = {"q05": 0.05, "q10": 0.1, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q90": 0.9, "q95": 0.95}


def site_frame(seed=0, days=40, noon=12):
    times = pd.date_range("2024-03-01", periods=24 * days, freq="h")
    clear = np.maximum(900 * np.cos((times.hour.to_numpy() - noon) * np.pi / 12), 0)
    index = np.random.default_rng(seed).uniform(0.5 - 0.05 * seed, 1, len(times))
    frame = pd.DataFrame({"value": clear * index, "clear": clear, "day": clear > 10}, index=times)
    frame.attrs = {"source": "synthetic.csv", "units": "W m-2"}
    return frame


def noisy_forecasts(frame, errors, hours=(1, 2), seed=0):
    """``errors`` gives the standard deviation of each method's error at one hour. Its quantiles are calibrated."""
    rng, test, tables = np.random.default_rng(seed), frame[TEST_FROM:], []
    for hour in hours:
        for model, error in errors.items():
            value = test["value"].to_numpy() + rng.normal(0, error * hour**0.5, len(test))
            keys = {"valid_time": test.index, "lead_time": pd.Timedelta(hours=hour), "model": model, "value": value}
            quantiles = {name: value + error * hour**0.5 * norm.ppf(level) for name, level in LEVELS.items()}
            tables.append(pd.DataFrame(keys | quantiles))
    return pd.concat(tables, ignore_index=True)
