"""Statistics that describe one series: its autocorrelation, seasonality and stationarity."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal, stats

from nowcast.core.errors import NowcastError

# Kwiatkowski et al. (1992), Table 1: the statistic's critical values at these significance levels.
KPSS_LEVELS = (0.10, 0.05, 0.025, 0.01)
KPSS_CRITICAL = {False: (0.347, 0.463, 0.574, 0.739), True: (0.119, 0.146, 0.176, 0.216)}


class Seasonality(NamedTuple):
    seasonal: bool
    correlation: float  # At the lag of one period.
    threshold: float


class Stationarity(NamedTuple):
    stationary: bool  # Not rejected at 5 %.
    statistic: float
    p_value: float  # Interpolated in a table, so never outside 0.01 to 0.1.
    lags: int


def autocorrelation(values: np.ndarray, lag: int) -> float:
    """Pearson's correlation of the pairs ``lag`` rows apart that have both values; 0 where there is none to take."""
    earlier, later = values[: max(len(values) - lag, 0)], values[lag:]
    both = np.isfinite(earlier) & np.isfinite(later)
    if both.sum() < 3 or np.ptp(earlier[both]) == 0 or np.ptp(later[both]) == 0:
        return 0.0
    return float(np.corrcoef(earlier[both], later[both])[0, 1])


def seasonality_test(values: ArrayLike, period: int, *, confidence: float = 0.9, n: int | None = None) -> Seasonality:
    """Test whether a series repeats with a given period (Voyant et al. 2022, Eq. C.2).

    Args:
        values: Evenly spaced values, NaN in gaps.
        period: The period, in rows.
        confidence: The test's level, between 0 and 1.
        n: The sample size in the threshold, by default the number of values. The paper takes 100 for hourly daylight;
            at finer steps that puts the threshold above 1, where not even a sine is seasonal.

    Returns:
        A named tuple. ``seasonal`` says whether the ``correlation`` at a lag of one period exceeds the ``threshold`` in
        size.

    Example:
        ```python
        assert nowcast.site.seasonality_test([0, 1, 4, 1] * 50, period=4).seasonal
        ```
    """
    if period < 1 or not 0 < confidence < 1 or (n is not None and n < 1):
        raise NowcastError("The seasonality test needs a period and an n of 1 or more, and a confidence from 0 to 1.")
    series = np.asarray(values, dtype=float)
    known = np.isfinite(series)
    if known.sum() < 3 or len(series) <= period or np.ptp(series[known]) == 0:
        return Seasonality(False, 0.0, np.inf)
    centred = np.where(known, series - series[known].mean(), 0)
    products = _lagged_products(centred, period)
    pairs = np.rint(_lagged_products(known.astype(float), period))
    # The textbook estimate, with each lag made up for the pairs that gaps took from it.
    covariance = products / np.maximum(pairs, 1) * (len(series) - np.arange(period + 1))
    rho = covariance / covariance[0]
    threshold = stats.norm.ppf((1 + confidence) / 2) * np.sqrt((1 + 2 * np.sum(rho[1:-1] ** 2)) / (n or known.sum()))
    return Seasonality(bool(abs(rho[-1]) > threshold), float(rho[-1]), float(threshold))


def kpss(values: ArrayLike, *, trend: bool = True, lags: int | None = None) -> Stationarity:
    """Test whether a series is stationary (Kwiatkowski et al. 1992).

    Args:
        values: At least 10 values. NaN are dropped, as Lauret et al. (2022) drop the nights.
        trend: Test about a linear trend, or else about the mean.
        lags: The width of the Bartlett window in rows, by default from the rule of Hobijn et al. (1998).

    Returns:
        A named tuple of ``stationary`` (not rejected at 5 %), ``statistic``, ``p_value`` and ``lags``. The p-value is
        interpolated in a table, and so never outside 0.01 to 0.1.

    Example:
        ```python
        assert not nowcast.site.kpss(range(100), trend=False).stationary
        ```
    """
    series = np.asarray(values, dtype=float)
    series = series[np.isfinite(series)]
    count = len(series)
    if count < 10 or np.ptp(series) == 0:
        raise NowcastError(f"The KPSS test needs 10 or more values that are not all equal; it was given {count}.")
    if lags is not None and not 0 <= lags < count:
        raise NowcastError(f"The KPSS test of {count} values takes 0 to {count - 1} lags, not {lags}.")
    residual = signal.detrend(series, type="linear" if trend else "constant")
    covariance = _lagged_products(residual, count - 1) / count
    if lags is None:
        near = covariance[1 : int(count ** (2 / 9)) + 1]
        ratio = 2 * (np.arange(1, len(near) + 1) @ near) / (covariance[0] + 2 * near.sum())
        lags = int(min(1.1447 * (ratio**2 * count) ** (1 / 3), count - 1))
    variance = covariance[0] + 2 * (1 - np.arange(1, lags + 1) / (lags + 1)) @ covariance[1 : lags + 1]
    statistic = float(np.sum(np.cumsum(residual) ** 2) / count**2 / variance)
    p_value = float(np.interp(statistic, KPSS_CRITICAL[trend], KPSS_LEVELS))
    return Stationarity(p_value >= 0.05, statistic, p_value, lags)


def _lagged_products(values: np.ndarray, last: int) -> np.ndarray:
    """The sum of ``values[t] * values[t + lag]`` for each lag from 0 to ``last``."""
    return signal.correlate(values, values, method="fft")[len(values) - 1 : len(values) + last]
