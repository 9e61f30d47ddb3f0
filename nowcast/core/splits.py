"""Whole days for training, validation and test, fixed on the calendar so that every station and model shares them."""

from typing import Any

import numpy as np
import pandas as pd

TRAIN, VALIDATION, TEST = 0, 1, 2
BLOCK_DAYS = 12


def solar_day(times: Any, longitude: float) -> np.ndarray:
    """Days since 1970 by local mean solar time, so that no day ends while the sun is up."""
    local = pd.DatetimeIndex(times) + pd.Timedelta(hours=((longitude + 180) % 360 - 180) / 15)
    return local.to_numpy().astype("datetime64[D]").astype(np.int64)


def split_of(days: np.ndarray) -> np.ndarray:
    """Ten days of each twelve train, one validates and one tests (Lanzilao and Meyer 2026, section 3.2)."""
    return np.maximum(days % BLOCK_DAYS - (BLOCK_DAYS - 3), TRAIN)
