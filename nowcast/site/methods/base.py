"""What every method for one site is given, and what it gives back.

A *frame* is a DataFrame on evenly spaced UTC stamps, so that a gap is a row of NaN and a shift is a lag. It runs on
past the last observation as far as forecasts are wanted. Only ``value`` is unknown in advance.

``value``      The measurement; NaN where it is missing or was masked.
``day``        Whether the row is fitted and scored: the sun is above the low-sun cut and the clear sky over 10 W m-2.
               Always True for a series that does not follow the sun.
``clear``      The clear sky in the units of ``value``, without gaps. Absent for a series that has none.
``top``        Extraterrestrial irradiance on the horizontal, W m-2. Present whenever ``clear`` is; without a place,
               a copy of that.
``zenith``     Degrees, at the middle of the interval. Present wherever the place is known.
``azimuth``    Likewise.
``x:NAME``     An outside predictor for that stamp, such as NWP, which was known at every horizon.
``x:NAME@N``   One that was known ``N`` steps earlier, such as a satellite nowcast; it serves that horizon alone.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from nowcast.core.settings import Settings

State = dict[str, np.ndarray]  # All that a method learned, as real arrays, so that it is saved without pickle.


class Forecast(NamedTuple):
    """For each row of a frame, from the values up to ``horizon`` rows before it, in the units of ``value``."""

    value: np.ndarray  # (row,), finite wherever ``day`` is True.
    quantiles: np.ndarray | None = None  # (row, level). Without them, the caller adds those of past errors.


class Method(Settings):
    """A forecaster for one series. Its fields are its settings; a horizon is a number of rows."""

    uses_predictors: ClassVar[bool] = False

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        raise NotImplementedError

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        raise NotImplementedError


def step_of(frame: pd.DataFrame) -> pd.Timedelta:
    return frame.index[1] - frame.index[0]


def lagged(values: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """``(row, lag)``: the value so many rows earlier, NaN before the first."""
    result = np.full((len(values), len(lags)), np.nan, dtype=np.result_type(values, np.float32))
    for column, lag in enumerate(lags):
        result[lag:, column] = values[: max(len(values) - lag, 0)]
    return result
