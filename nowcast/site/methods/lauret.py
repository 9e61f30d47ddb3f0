"""The autoregression and the neural network of Lauret et al. (2022), on the clear-sky or the clearness index."""

from collections.abc import Sequence
from math import lgamma
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, PositiveInt, field_validator

from nowcast.site.methods.base import Forecast, State
from nowcast.site.methods.index import IndexMethod, index_of, reference_curve

MOST_SAMPLES = 20_000  # A year of daylight at 15 minutes; more costs time and tells so few weights little.
WARM_UP = 5  # Steps before the evidence sets the penalty: it would shrink a random network to nothing.
PRECISION_RANGE = (1e-6, 1e8)  # Keeps a series that is fitted exactly, or not at all, from overflowing.


class IndexAr(IndexMethod):
    """Least squares on an intercept, the last index and the ``order`` before it, for each horizon (Eq. 8)."""

    order: int = Field(5, ge=0, le=200)

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state = self.fit_index(frame)
        inputs, target = self._samples(state, frame, horizon)
        return state | {"weights": np.linalg.lstsq(inputs, target)[0]}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        anomaly = self._regress(state, self._inputs(state, frame, horizon))
        return Forecast(reference_curve(state, frame).restore(state["mean"] + anomaly))

    def _regress(self, state: State, inputs: np.ndarray) -> np.ndarray:
        return inputs @ state["weights"]

    def _inputs(self, state: State, frame: pd.DataFrame, horizon: int) -> np.ndarray:
        """A column of ones, then the lags less their mean."""
        lags = self.past(state, frame, horizon, range(self.order + 1))
        return np.column_stack([np.ones(len(frame)), lags - state["mean"]])

    def _samples(self, state: State, frame: pd.DataFrame, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        # Rows whose lags were filled stay in, since they are forecast from the same filling.
        target = index_of(state, frame) - state["mean"]
        known = np.isfinite(target)
        return self._inputs(state, frame, horizon)[known], target[known]


class BayesianNetwork(IndexAr):
    """One layer of tanh units on the same lags (Eq. 10), regularised and sized by MacKay's (1992) evidence.

    ``hidden``      The numbers of units to choose among.
    ``iterations``  The most Levenberg-Marquardt steps for each.
    """

    hidden: tuple[PositiveInt, ...] = Field((2, 4, 8), min_length=1)
    iterations: PositiveInt = 60

    @field_validator("hidden", mode="before")
    @classmethod
    def _allow_one_size(cls, value: Any) -> Any:
        return (value,) if isinstance(value, int) else value

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state = self.fit_index(frame)
        inputs, target = self._samples(state, frame, horizon)
        random = np.random.default_rng(seed)
        rows = random.permutation(len(target))[:MOST_SAMPLES]
        spread = target.std() or 1.0
        inputs[:, 1:] /= spread
        networks = [
            _train(inputs[rows], target[rows] / spread, units, self.iterations, random) for units in self.hidden
        ]
        best = max(networks, key=lambda network: network.log_evidence)
        return state | {"weights": best.weights, "spread": np.array(spread)}

    def _regress(self, state: State, inputs: np.ndarray) -> np.ndarray:
        scaled = np.column_stack([inputs[:, 0], inputs[:, 1:] / state["spread"]])
        return state["spread"] * _forward(state["weights"], scaled)[0]


class _Network(NamedTuple):
    weights: np.ndarray  # The first layer by unit, then the output's weights, then its bias.
    log_evidence: float  # Up to a constant that all sizes share.


def _forward(weights: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output and the hidden units' activity."""
    units = (len(weights) - 1) // (inputs.shape[1] + 1)
    activity = np.tanh(inputs @ weights[: -units - 1].reshape(units, -1).T)
    return activity @ weights[-units - 1 : -1] + weights[-1], activity


def _jacobian(weights: np.ndarray, inputs: np.ndarray, activity: np.ndarray) -> np.ndarray:
    slope = (1 - activity**2) * weights[-activity.shape[1] - 1 : -1]
    first = np.einsum("nu,ni->nui", slope, inputs).reshape(len(inputs), -1)
    return np.column_stack([first, activity, np.ones(len(inputs))])


def _train(
    inputs: np.ndarray, target: np.ndarray, units: int, iterations: int, random: np.random.Generator
) -> _Network:
    """Minimise ``beta * |error|**2 + alpha * |weights|**2``, and re-estimate both precisions after each step.

    The Hessian is the Gauss-Newton one, as in Foresee and Hagan (1997).
    """
    count, width = inputs.shape
    weights = random.normal(0, width**-0.5, units * (width + 1) + 1)
    alpha, beta, damping = float(width), 1.0, 1.0  # The prior that the weights were drawn from.
    output, activity = _forward(weights, inputs)
    for iteration in range(iterations):
        error = target - output
        jacobian = _jacobian(weights, inputs, activity)
        curvature, axes = np.linalg.eigh(jacobian.T @ jacobian)
        curvature = curvature.clip(0)
        if iteration >= WARM_UP:
            determined = np.sum(beta * curvature / (beta * curvature + alpha))  # The weights that the data fix.
            alpha = np.clip(determined / max(weights @ weights, 1e-12), *PRECISION_RANGE)
            beta = np.clip((count - determined) / max(error @ error, 1e-12), *PRECISION_RANGE)
        cost = beta * error @ error + alpha * weights @ weights
        descent = axes.T @ (beta * jacobian.T @ error - alpha * weights)
        while damping < 1e12:
            trial = weights + axes @ (descent / (beta * curvature + alpha + damping))
            trial_output, trial_activity = _forward(trial, inputs)
            trial_cost = beta * np.sum((target - trial_output) ** 2) + alpha * trial @ trial
            if trial_cost < cost:
                weights, output, activity, cost = trial, trial_output, trial_activity, trial_cost
                damping /= 3
                break
            damping *= 4
        else:
            break  # No step lowers the cost any more.
    occam = np.sum(np.log(alpha / (beta * curvature + alpha)))
    twins = lgamma(units + 1) + units * np.log(2)  # Units can be reordered, and each can change its sign.
    return _Network(weights, float((count * np.log(beta) - cost + occam) / 2 + twins))
