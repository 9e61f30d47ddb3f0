"""The index, and the methods that forecast it."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg

from nowcast.core.errors import NowcastError
from nowcast.site.methods.artu import Artu, artu_gains
from nowcast.site.methods.index import index_of, reference_curve
from nowcast.site.methods.lauret import BayesianNetwork, IndexAr
from nowcast.site.methods.reference import Climatology, Cliper, Combination, Persistence, Smoothing

KINDS = [Persistence, Climatology, Cliper, Smoothing, Artu, Combination, IndexAr, BayesianNetwork]


def plain(values, step="1h"):
    times = pd.date_range("2023-01-01", periods=len(values), freq=step, tz="UTC")
    return pd.DataFrame({"value": np.asarray(values, float), "day": True}, index=times)


def red_noise(count, rho=0.8):
    return lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=count))


def sunny(days=30):
    frame = plain(0.7 + 0.08 * red_noise(24 * days))
    sun = np.sin((frame.index.hour.to_numpy() - 6) * np.pi / 12).clip(0)
    clear, zenith = 1000 * sun**1.2, np.degrees(np.arccos(sun))
    return frame.assign(value=frame["value"] * clear, clear=clear, top=1361 * sun, zenith=zenith, day=clear > 10)


def forecast(method, frame, horizon=1, train=None):
    state = method.fit(frame if train is None else train, horizon, 0)
    return pd.Series(method.predict(state, frame, horizon, []).value, frame.index)


def surfrad(data, station):
    table = pd.read_csv(data / f"sites/surfrad/{station}_15min_qc.csv", index_col=0, parse_dates=True)
    table = table.tz_localize("UTC").asfreq("15min")
    clear = table["clear-sky_GHI"]
    day = (table["zenith_angle"] < 85) & (clear > 10)
    return pd.DataFrame({"value": table["measured_GHI"], "clear": clear.fillna(0), "day": day})


@pytest.mark.parametrize("station, rmse", {"bon": 73.0, "dra": 59.2, "fpk": 73.5, "psu": 87.3, "tbl": 92.6}.items())
def test_cliper_has_the_published_error(data, station, rmse):
    frame = surfrad(data, station)
    error = (forecast(Cliper(), frame, train=frame[:"2023"]) - frame["value"])[frame["day"]]["2024":]
    assert np.sqrt((error**2).mean()) == pytest.approx(rmse, abs=0.3)


def test_cliper_gives_the_published_forecasts(data):
    frame = surfrad(data, "dra")
    published = pd.read_csv(data / "sites/surfrad/dra_cliper_published.csv", index_col=0, parse_dates=True)
    difference = (
        forecast(Cliper(), frame, train=frame[:"2023"]) - published["pred_GHI_comb"].tz_localize("UTC")
    ).dropna()
    assert len(difference) > 16_000
    assert difference.abs().max() <= 0.5


@pytest.mark.parametrize(
    "noise, expected", [(0.01, (0.6047, -0.2689)), (0.05, (0.5931, -0.2484)), (0.1, (0.5792, -0.2251))]
)
def test_artu_gains_of_the_papers_example(noise, expected):
    assert artu_gains(0.4, 0.3, noise) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("rho", [-0.6, 0, 0.3, 0.99])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_artu_is_cliper_where_correlation_decays_exponentially(rho, noise):
    assert artu_gains(rho, rho**2, noise) == pytest.approx((rho, 0), abs=1e-4)


def test_no_search_finds_better_artu_gains():
    def error(gains, one, two, noise):
        alpha, gain = gains
        weights = np.array([1, -alpha - gain, alpha * gain])
        return weights @ np.array([[1, one, two], [one, 1, one], [two, one, 1]]) @ weights + noise * gain**2

    random = np.random.default_rng(1)
    for _ in range(25):
        one = random.uniform(-1, 1)
        case = (one, random.uniform(2 * one**2 - 1, 1), random.choice([0, 0.01, 0.1]))
        searched = min(minimize(error, start, args=case).fun for start in random.uniform(-1, 1, (3, 2)))
        assert error(artu_gains(*case), *case) <= searched + 1e-9


def test_artu_weighs_the_last_value_and_the_one_a_horizon_before():
    frame = plain(red_noise(500) + 2 * np.random.default_rng(3).normal(size=500))
    y = frame["value"]
    alpha, gain = artu_gains(y.autocorr(3), y.autocorr(6), 0.05)
    total, product = alpha + gain, alpha * gain
    expected = total * y.shift(3) - product * y.shift(6) + (1 + product - total) * y.mean()
    np.testing.assert_allclose(forecast(Artu(seasonal=False), frame, 3)[6:], expected[6:])


@pytest.mark.parametrize("smoothing, lag", [("horizon", 3), ("step", 1)])
def test_smoothing_is_the_papers_sum(smoothing, lag):
    frame = plain(red_noise(300, 0.6))
    y = frame["value"]
    rho = y.autocorr(lag)
    expected = sum(rho * (1 - rho) ** i * y.shift(3 + i) for i in range(24)) + y.mean() * (1 - rho) ** 24
    np.testing.assert_allclose(forecast(Smoothing(smoothing=smoothing, seasonal=False), frame, 3)[26:], expected[26:])


def test_combination_averages_four_methods_with_its_settings():
    frame, shared = sunny(), {"index": "clearness", "dawn": "step-back"}
    parts = [Persistence(**shared), Cliper(**shared), Smoothing(smoothing="step", **shared), Artu(noise=0.1, **shared)]
    combined = forecast(Combination(smoothing="step", noise=0.1, **shared), frame, 2)
    np.testing.assert_allclose(combined, sum(forecast(part, frame, 2) for part in parts) / 4)


@pytest.mark.parametrize("index, column", [("clearsky", "clear"), ("clearness", "top")])
def test_dawn_and_gaps(index, column):
    frame = sunny()
    frame.loc["2023-01-02 11:00", "value"] = np.nan
    ratio = (frame["value"] / frame[column])[frame["day"]]
    by_mean = forecast(Persistence(index=index), frame) / frame[column]
    stepped = forecast(Persistence(index=index, dawn="step-back"), frame) / frame[column]
    assert by_mean["2023-01-02 07:00"] == pytest.approx(ratio.mean())
    assert stepped["2023-01-02 07:00"] == pytest.approx(ratio["2023-01-01 17:00"])
    for result in (by_mean, stepped):
        assert result["2023-01-02 11:00"] == pytest.approx(ratio["2023-01-02 10:00"])
        assert result["2023-01-02 12:00"] == pytest.approx(ratio.mean())


@pytest.mark.parametrize("level", [-5, 0, 280])
@pytest.mark.parametrize("step", ["10min", "1h", "7h"])
def test_a_daily_cycle_is_found_and_removed(level, step):
    frame = plain(np.zeros(pd.Timedelta("60D") // pd.Timedelta(step)), step).shift(freq="5min")
    cycle = level + 8 * np.sin(2 * np.pi * (frame.index.hour + frame.index.minute / 60).to_numpy() / 24)
    frame["value"] = cycle + np.random.default_rng(0).normal(0, 0.3, len(frame))
    assert np.std(forecast(Climatology(), frame) - cycle) < 0.2
    np.testing.assert_allclose(forecast(Climatology(seasonal=False), frame), frame["value"].mean())
    state = Climatology().fit_index(frame)
    np.testing.assert_allclose(reference_curve(state, frame).restore(index_of(state, frame)), frame["value"])


def test_a_yearly_cycle_carries_into_the_next_year():
    hours = np.arange(2 * 8760)
    frame = plain(5 - 12 * np.cos(2 * np.pi * hours / 8766) + 4 * np.sin(2 * np.pi * hours / 24))
    np.testing.assert_allclose(forecast(Climatology(), frame, train=frame[:8760]), frame["value"], atol=0.05)


def test_a_series_without_a_cycle_is_left_alone():
    assert np.ptp(forecast(Climatology(), plain(red_noise(720, 0.5))).to_numpy()) < 1e-12


def test_what_cannot_be_indexed_is_refused():
    with pytest.raises(NowcastError, match="irradiance and its place"):
        Cliper(index="clearness").fit(plain(red_noise(100)), 1, 0)
    with pytest.raises(NowcastError, match="no daytime value"):
        Cliper().fit(sunny().assign(value=np.nan), 1, 0)


def test_ar_has_six_lags_and_an_intercept():
    frame = plain(10 + lfilter([1], [1, -0.4, 0, 0, 0, 0, -0.4], np.random.default_rng(0).normal(size=5000)))
    expected = AutoReg(frame["value"].to_numpy(), 6).fit().fittedvalues
    np.testing.assert_allclose(forecast(IndexAr(seasonal=False), frame)[6:], expected, atol=0.02)


def test_the_network_learns_a_curve_that_ar_cannot():
    values = np.random.default_rng(0).normal(0, 0.1, 1500)
    for row in range(1, len(values)):
        values[row] += np.cos(2.5 * values[row - 1])
    frame = plain(values)
    network, line = (
        (forecast(kind(seasonal=False), frame, train=frame[:1000]) - values)[1000:].std()
        for kind in (BayesianNetwork, IndexAr)
    )
    assert network < 0.115 < 0.3 < line


def test_the_evidence_keeps_a_large_network_from_fitting_noise():
    frame = plain(np.random.default_rng(0).normal(size=600))
    assert forecast(BayesianNetwork(hidden=12, seasonal=False), frame, train=frame[:200])[200:].std() < 0.2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dawn", ["mean", "step-back"])
@pytest.mark.parametrize("horizon", [1, 12, 1000])
@pytest.mark.parametrize("solar", [True, False])
def test_forecasts_are_finite_and_causal_through_gaps(kind, dawn, horizon, solar):
    frame = sunny() if solar else sunny()[["value"]].assign(day=True)
    frame.loc[np.random.default_rng(0).random(len(frame)) < 0.3, "value"] = np.nan
    frame.iloc[200:300, 0] = np.nan
    method = kind(dawn=dawn, **({"iterations": 8} if kind is BayesianNetwork else {}))
    state = method.fit(frame, horizon, 0)
    before = method.predict(state, frame, horizon, []).value
    frame.iloc[492:, 0] = 123.0
    assert np.isfinite(before).all()
    after = method.predict(state, frame, horizon, []).value
    np.testing.assert_allclose(after[: 492 + horizon], before[: 492 + horizon], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cloudless_month_is_forecast_exactly(kind):
    frame = sunny().assign(value=lambda table: table["clear"])
    np.testing.assert_allclose(forecast(kind(), frame), frame["clear"], atol=0.5)
