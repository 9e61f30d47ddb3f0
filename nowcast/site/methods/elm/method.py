"""The extreme learning machine of Voyant et al., "On the importance of clearsky model in short-term solar radiation
forecasting". It needs no clear sky."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import minimize

from nowcast.site.methods.base import Forecast, Method, State
from nowcast.site.methods.elm.draws import Draws, best_draw, fit_draws, fit_one, random_draws, respond
from nowcast.site.methods.quantile_regression import interval_table, table_offsets
from nowcast.site.methods.raw_lags import raw_lags, raw_samples, raw_state, unscaled, with_constant

SIZING_REACH = 4  # Nelder-Mead looks this many times above and below the sizes it starts from.
SIZING_DRAWS = 2
FOLDS = 5


class Elm(Method):
    """One hidden layer of random units on raw lags, a ridge output, the best of many draws, and tabled intervals."""

    inputs: int = Field(default=78, ge=1, le=2000)
    hidden: int = Field(default=472, ge=1, le=4000)
    draws: int = Field(default=96, ge=1, le=1000)
    ridge: float = Field(default=0.2, ge=1e-6)
    sigmoid_share: float = Field(default=0.6, ge=0, le=1)
    ranking_rows: int | None = Field(default=2048, ge=100)  # None ranks every draw on every row.
    sizing_trials: int = Field(default=0, ge=0)  # Sizes that Nelder-Mead may try, from ``inputs`` and ``hidden``.

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state = raw_state(frame)
        inputs, units = self._sizes(state, frame, horizon, seed) if self.sizing_trials else (self.inputs, self.hidden)
        design, target = raw_samples(state, frame, horizon, inputs)
        draws = random_draws(self.draws, inputs, units, self.sigmoid_share, seed)
        best = best_draw(draws, design, target, self.ridge, self.ranking_rows, seed)
        # The paper tables its residuals, which on a short series are much smaller than the errors to come.
        output, errors = fit_one(best, design, target, self.ridge)
        return state | {
            "weights": best.weights[0].copy(),
            "sigmoids": np.array(draws.sigmoids),
            "output": output,
            "table": interval_table(errors * state["span"]),
        }

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        day, draw = frame["day"].to_numpy(bool), Draws(state["weights"][None], int(state["sigmoids"]))
        lags = raw_lags(state, frame, horizon, state["weights"].shape[1] - 1)
        value = np.zeros(len(frame))
        value[day] = unscaled(state, respond(draw, state["output"], with_constant(lags[day])))
        return Forecast(value, value[:, None] + table_offsets(state["table"], levels))

    def _sizes(self, state: State, frame: pd.DataFrame, horizon: int, seed: int) -> tuple[int, int]:
        """By the error on held-out stretches, since the error on the fitted rows always falls with size."""
        start = np.array([self.inputs, self.hidden])
        design, target = raw_samples(state, frame, horizon, SIZING_REACH * self.inputs)
        held = np.arange(len(target)) * FOLDS**2 // len(target) % FOLDS == FOLDS - 1

        @cache
        def error(inputs: int, units: int) -> float:
            draws = random_draws(SIZING_DRAWS, inputs, units, self.sigmoid_share, seed)
            columns = design[:, : 1 + inputs].astype(np.float32)
            outputs, fitted = fit_draws(draws, columns[~held], target[~held], self.ridge)
            if not np.isfinite(fitted).all():
                return np.inf
            answers = [respond(draws.pick(slice(n, n + 1)), out, columns[held]) for n, out in enumerate(outputs)]
            return float(np.mean((np.array(answers) - target[held]) ** 2))

        def sizes(doublings: np.ndarray) -> tuple[int, int]:
            inputs, units = np.maximum(np.round(start * 2.0**doublings), 1)
            return int(inputs), int(units)

        reach = np.log2(SIZING_REACH)
        found = minimize(
            lambda doublings: error(*sizes(doublings)),
            np.zeros(2),
            method="Nelder-Mead",
            bounds=[(-reach, reach)] * 2,
            options={"initial_simplex": [[0, 0], [1, 0], [0, 1]], "maxfev": self.sizing_trials, "xatol": 0.05},
        )
        return sizes(found.x)
