"""What the direct autoregressions on an index share: their order, their lags and their samples."""

import numpy as np
import pandas as pd
from pydantic import Field

from nowcast.site.diagnostics import autocorrelation
from nowcast.site.methods.base import State
from nowcast.site.methods.index import IndexMethod, index_of
from nowcast.site.methods.raw_lags import with_constant


class LagRegression(IndexMethod):
    """``order`` is the number of lags; without it, the partial autocorrelation chooses up to ``max_order``."""

    order: int | None = Field(default=None, ge=1, le=500)
    max_order: int = Field(default=24, ge=1, le=500)

    def choose_order(self, history: np.ndarray) -> int:
        return cutoff_order(history, self.max_order)

    def samples(self, frame: pd.DataFrame, horizon: int) -> tuple[State, np.ndarray, np.ndarray]:
        """The state of the index, and the design and target on the rows that can be fitted."""
        state = self.fit_index(frame)
        index = index_of(state, frame)
        state["order"] = np.array(self.order or self.choose_order(index[self.timeline(frame, horizon)[0]]))
        known = np.isfinite(index)
        return state, self.design(state, frame, horizon)[known], index[known]

    def design(self, state: State, frame: pd.DataFrame, horizon: int) -> np.ndarray:
        return with_constant(self.past(state, frame, horizon, range(int(state["order"]))) - state["mean"])


def partial_autocorrelation(values: np.ndarray, last: int) -> np.ndarray:
    """At lags 1 to ``last``, by the Durbin-Levinson recursion; zero from where gaps make the correlations clash."""
    rho = np.array([autocorrelation(values, lag) for lag in range(1, last + 1)])
    partial, weights, variance = np.zeros(last), np.zeros(0), 1.0
    for lag in range(last):
        latest = (rho[lag] - weights @ rho[:lag][::-1]) / variance
        if not abs(latest) < 1:
            break
        partial[lag] = latest
        weights = np.r_[weights - latest * weights[::-1], latest]
        variance *= 1 - latest**2
    return partial


def cutoff_order(values: np.ndarray, most: int) -> int:
    """The last lag before the first whose partial autocorrelation is zero at the 5 % level."""
    significant = np.abs(partial_autocorrelation(values, most)) * np.sqrt(np.isfinite(values).sum()) > 1.96
    return max(int(np.cumprod(significant).sum()), 1)


def first_minimum_order(values: np.ndarray, most: int) -> int:
    """The lag at which the partial autocorrelation first stops falling."""
    return 1 + int(np.cumprod(np.diff(partial_autocorrelation(values, most)) < 0).sum())
