"""The order of an autoregression, read from the partial autocorrelation of a series with gaps."""

import numpy as np

from nowcast.site.diagnostics import autocorrelation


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
