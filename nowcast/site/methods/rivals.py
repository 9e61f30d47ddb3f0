"""What Voyant et al. set against their extreme learning machine. All but ``ReferenceAr`` work on the raw series."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.linalg import cholesky, solve_triangular

from nowcast.core.errors import NowcastError
from nowcast.site.methods.base import Forecast, Method, State
from nowcast.site.methods.index import reference_curve
from nowcast.site.methods.index_lags import LagRegression, first_minimum_order
from nowcast.site.methods.quantile_regression import at_levels, fit_quantiles
from nowcast.site.methods.raw_lags import raw_lags, raw_samples, raw_state, unscaled

QUIETEST = 0.05  # A lag's spread, as a share of the target's.


class RawPersistence(Method):
    """The last value; where that is missing, the training mean for its time of day."""

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        return raw_state(frame) | {"low": np.array(0.0), "span": np.array(1.0)}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        return Forecast(raw_lags(state, frame, horizon, 1)[:, 0].copy())


class ClearSky(Method):
    """The clear sky itself, whatever was measured."""

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        _clear_sky(frame)
        return {}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        return Forecast(_clear_sky(frame))


class Ar(Method):
    """Least squares on ``order`` raw lags; without it, on the number up to ``max_order`` with the lowest AIC."""

    order: int | None = Field(default=None, ge=1, le=2000)
    max_order: int = Field(default=96, ge=1, le=2000)

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state = raw_state(frame)
        design, target = _lively_samples(state, frame, horizon, self.order or self.max_order)
        return state | {"weights": self._least_squares(design, target)}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        return Forecast(_weigh_lags(state, frame, horizon))

    def _least_squares(self, design: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The leading blocks of one Cholesky factor solve every smaller order too."""
        rows, columns = design.shape
        factor = cholesky(design.T @ design + 1e-10 * rows * np.eye(columns), lower=True)
        gains = solve_triangular(factor, design.T @ target, lower=True)
        if self.order is None:
            squares = np.maximum(target @ target - np.cumsum(gains**2), 1e-12 * rows)
            criterion = rows * np.log(squares) + 2 * np.arange(columns)
            columns = 2 + int(criterion[1 : rows // 3].argmin())  # AIC fails when the lags near the rows in number.
        return solve_triangular(factor[:columns, :columns].T, gains[:columns])


class QuantileRegression(Ar):
    """Linear quantile regression on the lags that ``Ar`` chooses. Its point forecast is the median."""

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state = super().fit(frame, horizon, seed)
        return state | {"weights": fit_quantiles(*_lively_samples(state, frame, horizon, len(state["weights"]) - 1))}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        return Forecast(*at_levels(_weigh_lags(state, frame, horizon), levels))


class ReferenceAr(LagRegression):
    """The paper's rAR: least squares on lags of the index, up to the first minimum of its partial autocorrelation."""

    def choose_order(self, history: np.ndarray) -> int:
        return first_minimum_order(history, self.max_order)

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state, design, target = self.samples(frame, horizon)
        return state | {"weights": np.linalg.lstsq(design, target)[0]}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        return Forecast(reference_curve(state, frame).restore(self.design(state, frame, horizon) @ state["weights"]))


def _lively_samples(state: State, frame: pd.DataFrame, horizon: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """``raw_samples``, with zeros for the lags that hardly vary.

    In a short history the lag of half a day is nearly always dark. Its weight could be huge, until the days lengthen.
    """
    design, target = raw_samples(state, frame, horizon, count)
    lags = design[:, 1:]
    lags[:, lags.std(axis=0) < QUIETEST * target.std()] = 0
    return design, target


def _weigh_lags(state: State, frame: pd.DataFrame, horizon: int) -> np.ndarray:
    weights = state["weights"]
    lags = np.ascontiguousarray(raw_lags(state, frame, horizon, len(weights) - 1))
    return unscaled(state, weights[0] + lags @ weights[1:])


def _clear_sky(frame: pd.DataFrame) -> np.ndarray:
    if "clear" not in frame:
        raise NowcastError("clear-sky forecasts the clear sky, and this series has none; choose another method.")
    return frame["clear"].to_numpy(float, copy=True)
