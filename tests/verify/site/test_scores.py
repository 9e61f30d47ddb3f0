import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import bootstrap, norm
from scores import continuous

from nowcast.core.errors import NowcastError
from nowcast.verify.site.metrics import central_intervals, nominal_variability, pinball_crps, quantile_levels
from nowcast.verify.site.scores import combine, score_site
from tests.series_samples import LEVELS, TEST_FROM, noisy_forecasts, site_frame

ERRORS = {"cliper": 60, "best": 30}


def score(frame, forecasts, site="a"):
    return score_site(frame, forecasts, test_from=TEST_FROM, site=site)


def test_crps_of_the_standard_normal():
    levels = (np.arange(1000) + 0.5) / 1000
    assert pinball_crps(norm.ppf(levels)[None], levels, np.zeros(1)) == pytest.approx(0.2337, abs=1e-4)


def test_intervals_are_those_that_the_quantiles_allow():
    levels = quantile_levels(["value", "q97.5", "q02.5", "q10", "q90", "q30", "q00", "q100", "quality"])
    assert central_intervals(levels.values()) == {80: (2, 4), 95: (1, 5)}


def test_scores_agree_with_the_scores_package():
    frame = site_frame()
    frame.loc["2024-03-20 10:00":"2024-03-21 12:00", "value"] = np.nan
    forecasts = noisy_forecasts(site_frame(), ERRORS, hours=[1])
    table = score(frame, forecasts.sample(frac=1, random_state=0)).scores.set_index("model")
    ours, test = table.loc["best"], frame[TEST_FROM:].query("day").dropna()
    own = forecasts.query("model == 'best'").set_index("valid_time").loc[test.index]
    observed, column = xr.DataArray(test["value"].to_numpy()), lambda name: xr.DataArray(own[name].to_numpy())
    peers = {"rmse": continuous.rmse, "mae": continuous.mae, "mbe": continuous.additive_bias}
    for name, peer in peers.items():
        assert ours[name] == pytest.approx(float(peer(column("value"), observed)))
        assert ours[f"n{name}"] == pytest.approx(ours[name] / test["value"].mean())
    assert ours["r2"] == pytest.approx(float(continuous.nse(column("value"), observed)))
    losses = [continuous.quantile_score(column(name), observed, level) for name, level in LEVELS.items()]
    assert ours["crps"] == pytest.approx(2 * np.mean(losses))
    interval = continuous.interval_score(column("q10"), column("q90"), observed, 0.8)
    assert ours["interval_score_80"] == pytest.approx(float(interval["total"]))
    assert ours["mil_80"] == pytest.approx(2 * 30 * norm.ppf(0.9))
    assert ours["picp_80"] == pytest.approx(0.8, abs=0.06)
    assert ours["rmse_skill"] == pytest.approx(1 - ours["rmse"] / table.loc["cliper", "rmse"])


def test_the_two_mases_and_msis_on_a_ramp():
    frame = site_frame().drop(columns="clear").assign(day=True)
    frame["value"] = np.cumsum(np.where(frame.index < TEST_FROM, 1.0, 2.0))
    forecasts = noisy_forecasts(frame, {"m": 0}, hours=[1])
    forecasts[["value", *LEVELS]] += 12
    row = score(frame, forecasts).scores.iloc[0]
    assert row[["mase", "mase_paper", "msis_80", "picp_80"]].tolist() == pytest.approx([12 / 24, 25, 120 / 24, 0])
    assert row[["rmse_skill", "variability"]].isna().all()


def test_variability_spans_no_gap():
    assert nominal_variability(pd.Series([0, 1, 0, np.nan, 50, 51, 50])) == 1


def test_daylight_across_utc_midnight_is_one_day():
    frame = site_frame(noon=22)
    counts = score(frame, noisy_forecasts(frame, {"m": 1}, hours=[1])).daily["count"]
    assert set(counts[1:-1]) == {11}
    assert counts.iloc[0] == 4


def test_all_methods_are_scored_on_the_same_stamps():
    frame = site_frame()
    forecasts = noisy_forecasts(frame, ERRORS, hours=[1]).drop(index=12)
    found = score(frame, forecasts)
    assert set(found.scores["count"]) == {30 * 11 - 1}
    assert "from cliper" in found.warnings[0]


def test_bootstrap_agrees_with_scipy():
    frame = site_frame()
    forecasts = noisy_forecasts(frame, ERRORS, hours=[1])
    gap = combine([score(frame, forecasts)]).differences.query("metric == 'mae' and model == 'best'").iloc[0]
    errors = forecasts.pivot(index="valid_time", columns="model", values="value").sub(frame["value"], axis=0).abs()
    daily = (errors["best"] - errors["cliper"])[frame["day"]].resample("D").mean().dropna()
    peer = bootstrap((daily,), np.mean, method="percentile", rng=0).confidence_interval
    assert gap[["difference", "low", "high"]].tolist() == pytest.approx([daily.mean(), *peer], abs=0.4)


def test_several_sites():
    sites = [score(site_frame(n), noisy_forecasts(site_frame(n), ERRORS, seed=n), str(n)) for n in range(4)]
    found = combine(sites)
    means = found.scores.groupby(["lead_minutes", "model"])["nrmse"].mean()
    assert found.spread.set_index(["lead_minutes", "model"])["mean"].sort_index().tolist() == pytest.approx(list(means))
    assert found.between_sites["p_value"].tolist() == pytest.approx([2 / 70] * 4)  # 2 of the 8-choose-4 orders.
    assert (found.between_sites.query("model == 'best'")["high"] < 0).all()


def test_one_method_without_quantiles_over_few_days():
    frame = site_frame(days=12)
    found = combine([score(frame, noisy_forecasts(frame, {"m": 5}).drop(columns=list(LEVELS)))])
    assert found.differences.empty
    assert found.scores["crps"].isna().all()
    assert "too few" in found.sites[0].warnings[0]


def test_mistakes_are_named():
    frame = site_frame()
    forecasts = noisy_forecasts(frame, ERRORS)
    with pytest.raises(NowcastError, match="no daytime observation"):
        score_site(frame, forecasts, test_from="2030-01-01", site="a")
    with pytest.raises(NowcastError, match="two forecasts"):
        score(frame, pd.concat([forecasts, forecasts]))
    with pytest.raises(NowcastError, match="name of its own"):
        combine([score(frame, forecasts)] * 2)
