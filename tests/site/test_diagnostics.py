import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa import stattools

from nowcast.core.errors import NowcastError
from nowcast.site.diagnostics import autocorrelation, kpss, seasonality_test

NOISE = np.random.default_rng(0).normal(size=1000)
DAILY = np.sin(np.arange(1000) * 2 * np.pi / 24) + 0.5 * NOISE


@pytest.mark.filterwarnings("ignore:The test statistic is outside", "ignore::FutureWarning")
@pytest.mark.parametrize("values", [NOISE, NOISE.cumsum(), NOISE + np.linspace(0, 0.3, 1000), DAILY])
@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("lags", [None, 0, 12])
def test_kpss_agrees_with_statsmodels(values, trend, lags):
    statistic, p_value, used, _ = stattools.kpss(values, "ct" if trend else "c", "auto" if lags is None else lags)
    result = kpss(np.insert(values, 50, np.nan), trend=trend, lags=lags)
    assert result[1:] == pytest.approx((statistic, p_value, used))
    assert result.stationary == (p_value >= 0.05)


@pytest.mark.parametrize("values", [np.ones(50), NOISE[:5]])
def test_kpss_refuses_what_it_cannot_test(values):
    with pytest.raises(NowcastError, match="10 or more values"):
        kpss(values)


@pytest.mark.parametrize("values, seasonal", [(DAILY, True), (NOISE, False)])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_seasonality_threshold_is_bartletts_band(values, seasonal):
    rho, band = stattools.acf(values, nlags=24, alpha=0.1)
    threshold = band[24, 1] - rho[24]
    assert seasonality_test(values, 24) == (seasonal, pytest.approx(rho[24]), pytest.approx(threshold))
    assert seasonality_test(values, 24, n=100).threshold == pytest.approx(threshold * np.sqrt(10))


def test_gaps_do_not_hide_a_cycle():
    holed = np.where(np.random.default_rng(1).random(1000) < 0.4, np.nan, DAILY)
    assert seasonality_test(holed, 24).correlation == pytest.approx(seasonality_test(DAILY, 24).correlation, abs=0.06)
    assert autocorrelation(holed, 2) == pytest.approx(pd.Series(holed).autocorr(2))
