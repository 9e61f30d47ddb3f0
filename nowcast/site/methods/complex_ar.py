"""The complex-valued autoregression of Voyant et al. (2022), "Complex-valued time series based solar irradiance
forecast", and the three baselines of that paper."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import least_squares
from scipy.special import erfinv, ndtri

from nowcast.site.diagnostics import autocorrelation
from nowcast.site.methods.base import Forecast, State, lagged
from nowcast.site.methods.index import index_of, reference_curve
from nowcast.site.methods.index_lags import LagRegression
from nowcast.site.methods.quantile_regression import COVERAGES, at_levels, fit_quantiles, interval_table, table_offsets

RIDGE = 3.74
TREND_WINDOW = 11  # The paper's n = 5 on either side.
CALMEST = 0.05  # Of the mean volatility. A linear forecast of it can fall to zero or below.
BLOCK = 4096


class DaylightAr(LagRegression):
    """The paper drops the nights, so that a morning's lags are those of the evening before."""

    dawn: Literal["mean", "step-back"] = "step-back"


class ComplexAr(DaylightAr):
    """A ridge autoregression on index + j volatility. The real part is the forecast; the imaginary scales its interval.

    ``correction`` turns volatility into interval width: by a lookup ``table`` of training errors, by the appendix's
    ``exponential`` fit to that table, or with ``none``, by the Gaussian theory of Eq. 16.
    """

    window: int = Field(default=30, ge=2)  # Daylight steps.
    ridge: float = Field(default=RIDGE, ge=0)
    correction: Literal["table", "exponential", "none"] = "table"

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state = self.fit_index(frame)
        index = index_of(state, frame)
        spread = volatility(index, frame["day"].to_numpy(bool), self.window)
        seen = spread[np.isfinite(spread)]
        state["volatility"] = np.array(max(seen.mean(), 1e-9) if len(seen) else 1.0)
        history = self.timeline(frame, horizon)[0]
        order = self.order or max(self.choose_order(part[history]) for part in (index, spread))
        known = np.isfinite(index)
        lags = self._lags(state, frame, horizon, order)[known]
        target = index[known] - state["mean"] + 1j * np.nan_to_num(spread[known] - state["volatility"])
        adjoint = lags.conj().T
        state["weights"] = np.linalg.lstsq(adjoint @ lags + self.ridge * np.eye(order), adjoint @ target)[0]
        centre, width = _parts(state, lags @ state["weights"])
        table = _gaussian_table(index) if self.correction == "none" else interval_table((index[known] - centre) / width)
        weights = np.stack([state["weights"].real, state["weights"].imag])  # A state is real.
        return state | {"weights": weights, "table": _exponential(table) if self.correction == "exponential" else table}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        weights = state["weights"][0] + 1j * state["weights"][1]
        centre, width = _parts(state, self._lags(state, frame, horizon, len(weights)) @ weights)
        return _restored(state, frame, centre, centre[:, None] + width[:, None] * table_offsets(state["table"], levels))

    def _lags(self, state: State, frame: pd.DataFrame, horizon: int, order: int) -> np.ndarray:
        """Centred, so that zero stands for what is missing."""
        history, origin = self.timeline(frame, horizon)
        spread = volatility(index_of(state, frame), frame["day"].to_numpy(bool), self.window)
        imaginary = np.zeros((len(frame), order))
        imaginary[origin >= 0] = lagged(spread[history] - state["volatility"], range(order))[origin[origin >= 0]]
        return self.past(state, frame, horizon, range(order)) - state["mean"] + 1j * np.nan_to_num(imaginary)


class GaussianAr(DaylightAr):
    """Least squares on lags of the index, with normal errors of one variance."""

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state, design, target = self.samples(frame, horizon)
        weights = np.linalg.lstsq(design, target)[0]
        return state | {"weights": weights, "deviation": np.array(np.std(target - design @ weights))}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        centre = self.design(state, frame, horizon) @ state["weights"]
        return _restored(state, frame, centre, centre[:, None] + state["deviation"] * ndtri(levels))


class BootstrapAr(DaylightAr):
    """The same regression, refitted on resampled residuals. Each refit, plus one residual, is a possible outcome."""

    replicates: int = Field(default=500, ge=20, le=10_000)

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state, design, target = self.samples(frame, horizon)
        solver, random = np.linalg.pinv(design), np.random.default_rng(seed)
        weights = solver @ target
        errors = target - design @ weights
        refits = np.array([weights + solver @ random.choice(errors, len(errors)) for _ in range(self.replicates)])
        # Evenly spread residuals, since the luck of a few hundred random ones would bias every interval alike.
        refits[:, 0] += np.quantile(errors, self._ranks(self.replicates))
        return state | {"weights": weights, "outcomes": refits}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        design, count = self.design(state, frame, horizon), len(state["outcomes"])
        place = np.interp(levels, self._ranks(count), np.arange(count))
        lower = np.minimum(place.astype(int), count - 2)
        quantiles = np.empty((len(frame), len(place)))
        for first in range(0, len(frame), BLOCK):
            outcomes = np.sort(design[first : first + BLOCK] @ state["outcomes"].T, axis=1)
            below, above = outcomes[:, lower], outcomes[:, lower + 1]
            quantiles[first : first + BLOCK] = below + (place - lower) * (above - below)
        return _restored(state, frame, design @ state["weights"], quantiles)

    @staticmethod
    def _ranks(count: int) -> np.ndarray:
        return (np.arange(count) + 0.5) / count


class QuantileAr(DaylightAr):
    """Ridge quantile regression on lags of the index. Its point forecast is the median."""

    ridge: float = Field(default=RIDGE, ge=0)

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state, design, target = self.samples(frame, horizon)
        return state | {"weights": fit_quantiles(design, target, self.ridge)}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        return _restored(state, frame, *at_levels(self.design(state, frame, horizon) @ state["weights"], levels))


def volatility(index: np.ndarray, day: np.ndarray, window: int) -> np.ndarray:
    """Eq. 2: the standard deviation of the index's changes over the last ``window`` daylight rows; NaN at night.

    The window reaches back over the night, as in the paper, but no change is taken across a night or a gap.
    """
    changes = pd.Series(np.diff(index, prepend=np.nan)[day])
    result = np.full(len(index), np.nan)
    result[day] = changes.rolling(window, min_periods=max(window // 4, 2)).std(ddof=0)
    return result


def _parts(state: State, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return centred.real + state["mean"], np.maximum(centred.imag + state["volatility"], CALMEST * state["volatility"])


def _restored(state: State, frame: pd.DataFrame, centre: np.ndarray, quantiles: np.ndarray) -> Forecast:
    curve = reference_curve(state, frame)
    return Forecast(curve.restore(centre), curve.restore(quantiles))


def _gaussian_table(index: np.ndarray) -> np.ndarray:
    """Eqs. 13 and 16, from the correlation of successive departures from the moving mean."""
    trend = pd.Series(index).rolling(TREND_WINDOW, center=True, min_periods=1).mean().to_numpy()
    correlation = min(np.nan_to_num(autocorrelation(index - trend, 1)), 0.99)
    return erfinv(np.minimum(COVERAGES, 0.9999)) / np.sqrt(1 - correlation)


def _exponential(table: np.ndarray) -> np.ndarray:
    """Eq. A.1: f1 exp(f2 alpha), fitted at coverages of 5 to 95 %, where the table is firm."""
    alpha, firm = 1 - COVERAGES, slice(50, 951, 50)
    fitted = least_squares(lambda f: f[0] * np.exp(f[1] * alpha[firm]) - table[firm], [2.0, -3.0]).x
    return fitted[0] * np.exp(fitted[1] * alpha)
