"""The estimator's levels, against the distributions that the members are drawn from."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from nowcast.core.quantiles import TRIPLETS, Sampling, member_quantiles
from nowcast.core.seeds import triplets

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])


def draws(law, size):
    return law.rvs(size=(size, max(200_000 // size, 500)), random_state=np.random.default_rng(size))


def assert_levels(law, quantiles, tolerance=0.15):
    """The chance of falling outside each quantile is the stated one, within a share of it and 0.2 points."""
    excess = law.cdf(quantiles).mean(axis=1) - LEVELS
    assert (abs(excess) < 0.002 + tolerance * np.minimum(LEVELS, 1 - LEVELS)).all(), excess.round(4)


@pytest.mark.parametrize("size", [2, 3, 5, 10, 30, 99, 1000])
def test_levels_are_right_for_normal_members(size):
    assert_levels(stats.norm, member_quantiles(draws(stats.norm, size), LEVELS))


@pytest.mark.parametrize("size", [2, 3, 4, 5, 6, 10, 30, 1000])
def test_levels_are_right_for_balanced_members(size):
    streams, mixing = triplets(range(size))
    members = mixing @ draws(stats.norm, len(streams))
    assert_levels(stats.norm, member_quantiles(members, LEVELS, sampling=TRIPLETS))


@pytest.mark.parametrize("size", [10, 30, 1000])
@pytest.mark.parametrize("law", [stats.expon(), stats.gamma(4), stats.uniform(), stats.beta(5, 1.5)])
def test_levels_hold_for_skewed_and_bounded_members(law, size):
    quantiles = member_quantiles(draws(law, size), LEVELS, *law.support())
    np.testing.assert_allclose(law.cdf(quantiles).mean(axis=1), LEVELS, atol=0.025 if size == 10 else 0.01)


def test_two_members_give_students_prediction_interval():
    expected = stats.t(1, loc=4, scale=np.std([3, 5], ddof=1) * np.sqrt(1.5)).ppf(LEVELS)
    np.testing.assert_allclose(member_quantiles(np.array([5.0, 3.0]), LEVELS), expected)


def test_a_stretch_makes_up_for_members_that_are_too_narrow():
    quantiles = member_quantiles(draws(stats.norm, 10), LEVELS, sampling=Sampling(stretch=(1.5, 1.5)))
    assert_levels(stats.norm(scale=1.5), quantiles)


@pytest.mark.parametrize("size", [1, 2, 3, 10, 200])
@pytest.mark.parametrize("sampling", [Sampling(), Sampling(10, 20, (1.6, 0.9))])
def test_quantiles_ascend_within_bounds_and_keep_what_is_certain(size, sampling):
    members = np.random.default_rng(size).normal(3, 3, (size, 300)).clip(0, 7).astype(np.float32)
    members[:, :3], members[0, 3] = [0, 0.1, 9], np.nan
    quantiles = member_quantiles(members, np.linspace(0, 1, 201), 0, np.full(300, 7), sampling)
    assert quantiles.dtype == np.float32
    assert (quantiles[:, :3] == members[0, :3]).all()
    assert np.isnan(quantiles[:, 3]).all()
    assert (np.diff(quantiles[:, 4:], axis=0, prepend=0, append=7) >= 0).all()


def test_the_recorded_sampling_holds_for_whole_ensembles_only():
    kinds = {"point": TRIPLETS, "total": Sampling(3, 2, (1.2, 0.9))}
    forecast = xr.Dataset(coords={"member": np.arange(9)}, attrs=Sampling.record(kinds))
    assert [Sampling.of(forecast, kind) for kind in ("point", "total", "ramp")] == [*kinds.values(), TRIPLETS]
    assert Sampling.of(forecast.isel(member=slice(None, None, 3)), "total") == Sampling()
    assert Sampling.of(forecast.assign_attrs(sampling="hourly"), "total") == Sampling()
