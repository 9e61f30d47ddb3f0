import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scores import continuous, probability

from nowcast import NowcastError, verify
from nowcast.core.seeds import NoiseSource


def sample(size=10, count=40, spread=1.0, seed=0):
    """Members and observations drawn from one normal law for each pair, the members narrowed by ``spread``."""
    rng = np.random.default_rng(seed)
    centre, labels = rng.uniform(3, 9, (count, 5)), {"time": range(count), "station": list("abcde")}
    members = centre[..., None] + spread * rng.normal(size=(count, 5, size))
    observed = xr.DataArray(centre + rng.normal(size=centre.shape), labels)
    return xr.DataArray(members, labels, dims=("time", "station", "member")), observed


@pytest.mark.parametrize("reduce_dims", [None, ["time"], ["station"]])
@pytest.mark.parametrize("weighted", [False, True])
def test_scores_agree_with_the_scores_library(reduce_dims, weighted):
    forecast, observed = sample()
    observed[3, 2] = np.nan
    weights = (observed.fillna(1) ** 2) if weighted else None
    how = {"reduce_dims": reduce_dims, "weights": weights}
    shuffled = observed.T.isel(station=[3, 1, 0, 4, 2])
    for ours, theirs in (
        (verify.mae, continuous.mae),
        (verify.rmse, continuous.rmse),
        (verify.mbe, continuous.additive_bias),
    ):
        expected = theirs(forecast.mean("member"), observed, **how)
        xr.testing.assert_allclose(ours(forecast, shuffled, **how), expected, atol=1e-5)
    for method in ("ecdf", "fair"):
        expected = probability.crps_for_ensemble(forecast, observed, "member", method=method, **how)
        xr.testing.assert_allclose(verify.crps(forecast, shuffled, fair=method == "fair", **how), expected, atol=1e-5)


def test_fair_crps_is_that_of_the_law_at_any_size():
    forecast, observed = sample(size=3, count=20_000)
    assert verify.crps(forecast, observed, fair=True) == pytest.approx(1 / np.sqrt(np.pi), rel=0.01)
    assert verify.crps(forecast, observed) == pytest.approx(4 / 3 / np.sqrt(np.pi), rel=0.01)


@pytest.mark.parametrize(
    ("size", "spread_skill", "picp", "fair_share"), [(10, 1.09, 0.79, 0.955), (30, 1.03, 0.86, 0.985)]
)
def test_perfect_balanced_members_read_as_the_manual_says(size, spread_skill, picp, fair_share):
    noise = NoiseSource(0, pd.Timestamp("2026-06-21"))
    forecast = xr.DataArray(noise.balanced(range(size), "members", (200_000,)), dims=("member", "pixel"))
    observed = xr.DataArray(noise.normal(range(1), "truth", (200_000,))[0], dims="pixel")
    assert verify.spread_skill(forecast, observed) == pytest.approx(spread_skill, abs=0.01)
    assert verify.picp(forecast, observed) == pytest.approx(picp, abs=0.007)
    assert verify.crps(forecast, observed, fair=True) * np.sqrt(np.pi) == pytest.approx(fair_share, abs=0.005)
    assert verify.spread_skill(forecast[::3], observed) == pytest.approx(1, abs=0.01)


def test_a_deterministic_forecast_scores_its_absolute_error():
    forecast, observed = sample()
    single = forecast.assign_coords(member=range(10)).isel(member=2)
    for fair in (False, True):
        assert verify.crps(single, observed, fair=fair) == pytest.approx(float(abs(single - observed).mean()))


@pytest.mark.parametrize("size", [4, 10, 51])
def test_only_an_ensemble_from_the_truths_law_looks_calibrated(size):
    forecast, observed = sample(size, count=10_000)
    np.testing.assert_allclose(verify.rank_histogram(forecast, observed), 1 / (size + 1), rtol=0.12)
    assert verify.picp(forecast, observed) == pytest.approx(verify.ideal_picp(size), abs=0.007)
    assert verify.spread_skill(forecast, observed) == pytest.approx(1, abs=0.015)
    forecast, observed = sample(size, count=10_000, spread=0.5)
    assert (verify.rank_histogram(forecast, observed)[[0, -1]] > 1.4 / (size + 1)).all()
    assert verify.picp(forecast, observed) < verify.ideal_picp(size) - 0.15
    assert verify.spread_skill(forecast, observed) < 0.6


def test_ties_are_spread_over_the_ranks_that_they_share():
    forecast = xr.DataArray(np.tile([0.0, 1, 1, 1, 2], (20_000, 1)), dims=("time", "member"))
    observed = xr.DataArray(np.r_[np.nan, np.ones(19_999)], dims="time")
    np.testing.assert_allclose(verify.rank_histogram(forecast, observed), [0, 0.25, 0.25, 0.25, 0.25, 0], atol=0.01)


def test_widths_and_coverage_leave_out_what_is_missing():
    forecast, observed = sample()
    observed[:30, 0] = np.nan
    low, high = forecast.quantile([0.05, 0.95], "member")
    width, seen = (high - low).where(observed.notnull()), observed.notnull()
    assert verify.mpiw(forecast, observed) == pytest.approx(float(width.mean()))
    assert verify.picp(forecast, observed) == pytest.approx(((low <= observed) & (observed <= high)).sum() / seen.sum())
    assert verify.pinaw(forecast, observed, scale=4) == pytest.approx(float(width.mean()) / 4)
    expected = width.mean("time") / np.nanquantile(observed, 0.95, axis=0)
    np.testing.assert_allclose(verify.pinaw(forecast, observed, reduce_dims="time"), expected, rtol=1e-5)


def test_width_away_from_stations_is_over_the_mean_observation():
    forecast, observed = (values.rename(station="pixel") for values in sample())
    forecast[:10, 0, 3] = np.nan
    low, high = forecast.quantile([0.05, 0.95], "member", skipna=False)
    expected = (high - low).mean("time") / observed.where(low.notnull()).mean("time")
    np.testing.assert_allclose(verify.pinaw(forecast, observed, reduce_dims="time"), expected, rtol=1e-5)


def test_valid_times_find_their_observations():
    times = pd.date_range("2026-06-21", periods=4, freq="1h")
    observed = xr.DataArray([10.0, 20, 30], {"time": times[:3]})
    valid = (("init_time", "lead_time"), [times[1:3], times[2:4]])
    forecast = xr.DataArray([[21.0, 35], [33, 99]], {"valid_time": valid}, dims=valid[0])
    np.testing.assert_allclose(verify.mbe(forecast, observed, reduce_dims="init_time"), [2, 5])


def test_skill():
    assert verify.skill(30.0, 40.0) == 0.25
    np.testing.assert_array_equal(verify.skill(xr.DataArray([1.0, 1]), xr.DataArray([2.0, 0])), [0.5, np.nan])


def test_mistakes_are_named():
    forecast, observed = sample()
    for arguments, options, cause in (
        ((observed, forecast), {}, "forecast first"),
        ((forecast.to_dataset(name="ghi"), observed), {}, "DataArray"),
        ((forecast, observed.rename(station="site")), {}, "'site'"),
        ((forecast, observed.assign_coords(station=list("vwxyz"))), {}, "same labels"),
        ((forecast, observed), {"reduce_dims": "lead"}, "no dimension 'lead'"),
        ((forecast, observed), {"weights": -observed}, "negative"),
    ):
        with pytest.raises(NowcastError, match=cause):
            verify.crps(*arguments, **options)
