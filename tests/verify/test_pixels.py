import numpy as np
import pytest
import xarray as xr
from scores.probability import crps_for_ensemble

from nowcast.verify.pixels import ideal_picp, pixel_statistics


@pytest.mark.parametrize("size", [1, 2, 3, 5, 7, 10, 16, 21, 32, 51])
def test_statistics_match_scores_and_numpy(size):
    rng = np.random.default_rng(size)
    members = rng.integers(0, 900, (size, 20, 30)).astype("f4")
    observed = rng.integers(0, 900, (20, 30)).astype("f4") + np.float32(0.013)
    untouched = members.copy()
    ours = pixel_statistics(members, observed)
    exact, truth = xr.DataArray(members.astype(float), dims=("m", "y", "x")), xr.DataArray(observed, dims=("y", "x"))
    np.testing.assert_allclose(ours.crps, crps_for_ensemble(exact, truth, "m", preserve_dims="all"), rtol=1e-5)
    np.testing.assert_allclose(ours.error, exact.mean("m") - truth, atol=1e-3)
    np.testing.assert_allclose(ours.variance, exact.var("m"), rtol=1e-4)
    low, high = np.quantile(exact.values, [0.05, 0.95], axis=0)
    np.testing.assert_array_equal(ours.covered, (low <= observed) & (observed <= high))
    np.testing.assert_array_equal(members, untouched)


@pytest.mark.parametrize("size", [6, 10, 15])
def test_every_ensemble_of_zeros_and_ones(size):
    """A network that sorts these sorts anything. Against 0, the CRPS is the squared share of ones."""
    members = (np.arange(2**size) >> np.arange(size)[:, None] & 1).astype("f4")
    crps = pixel_statistics(members, np.zeros(2**size, "f4")).crps
    np.testing.assert_allclose(crps, members.mean(axis=0) ** 2, atol=1e-6)


def test_crps_of_a_standard_normal_at_zero():
    members = np.random.default_rng(0).standard_normal((2000, 100), dtype="f4")
    crps = pixel_statistics(members, np.zeros(100, "f4")).crps.mean()
    assert crps == pytest.approx((np.sqrt(2) - 1) / np.sqrt(np.pi), abs=0.003)


@pytest.mark.parametrize("size", [10, 51])
def test_missing_values_stay_missing_and_ties_are_covered(size):
    members = np.full((size, 3), 0.1, "f4")
    members[4, 0] = np.nan
    ours = pixel_statistics(members, np.array([0.1, np.nan, 0.1], "f4"))
    np.testing.assert_array_equal(ours.crps, [np.nan, np.nan, 0])
    assert ours.covered.tolist() == [False, False, True]


def test_ideal_picp():
    assert ideal_picp(10) == pytest.approx(0.758, abs=5e-4)
    assert ideal_picp(21) == pytest.approx(18 / 22, abs=5e-4)  # The ends are members 2 and 20, whatever the law.
    assert ideal_picp(1) == 0
