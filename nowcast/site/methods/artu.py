"""ARTU, a second-order autoregression that needs only two correlations (Voyant et al. 2022, section 2.2.1)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from pydantic import Field

from nowcast.site.diagnostics import autocorrelation
from nowcast.site.methods.base import Forecast, State
from nowcast.site.methods.index import IndexMethod, index_of, reference_curve


def artu_gains(rho_h: float, rho_2h: float, noise: float) -> tuple[float, float]:
    """``(alpha, K)`` that solve Eq. B.6 with the least error (Eq. B.12); ``noise`` is the paper's R.

    The second equation gives alpha for any K, which leaves a quintic in K: no search from random starts is needed.
    """
    # Correlations taken over different pairs may be ones that no series can have, and the error then has no floor.
    rho_h = float(np.clip(rho_h, -1 + 1e-6, 1 - 1e-6))
    rho_2h = float(np.clip(rho_2h, 2 * rho_h**2 - 1, 1))
    # Twice the error is own - 2 * alpha * cross + alpha**2 * square, each a polynomial in K.
    own = Polynomial([0, -2 * rho_h, 1 + noise])
    cross = Polynomial([rho_h, -1 - rho_2h, rho_h])
    square = Polynomial([1, -2 * rho_h, 1])
    slope = own.deriv() * square**2 - 2 * cross * cross.deriv() * square + cross**2 * square.deriv()
    gains = slope.roots().real
    error = own(gains) - cross(gains) ** 2 / square(gains)
    # Without noise alpha and K can swap; the smaller K is the one that any noise would choose.
    gain = min(gains[error <= error.min() + 1e-12], key=abs)
    return float(cross(gain) / square(gain)), float(gain)


class Artu(IndexMethod):
    """Weighs the last index, the one a horizon before it, and the mean (Eq. 15).

    ``noise``  The paper's R: the variance of the measurement's error over that of the index.
    """

    noise: float = Field(0.05, ge=0, le=1)

    def fit(self, frame: pd.DataFrame, horizon: int, seed: int) -> State:
        state = self.fit_index(frame)
        index = index_of(state, frame)
        alpha, gain = artu_gains(autocorrelation(index, horizon), autocorrelation(index, 2 * horizon), self.noise)
        return state | {"alpha": np.array(alpha), "gain": np.array(gain)}

    def predict(self, state: State, frame: pd.DataFrame, horizon: int, levels: Sequence[float]) -> Forecast:
        alpha, gain, mean = state["alpha"], state["gain"], state["mean"]
        last, before = (self.past(state, frame, horizon, [0, horizon]) - mean).T
        return Forecast(reference_curve(state, frame).restore(mean + (alpha + gain) * last - alpha * gain * before))
