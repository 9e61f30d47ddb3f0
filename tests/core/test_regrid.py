import numpy as np
import pytest

from nowcast import NowcastError
from nowcast.core.grid import Grid
from nowcast.core.regrid import Regridder, common_grid


def grid(south, west, step, rows, columns):
    return Grid(south + step * (np.arange(rows) + 0.5), west + step * (np.arange(columns) + 0.5))


def test_nested_pixels_give_block_means_weighted_by_area():
    fine, coarse = grid(60, 5, 1, 12, 8), grid(60, 5, 4, 3, 2)
    values = np.random.default_rng(0).random((2, 12, 8))
    area = np.broadcast_to(np.cos(np.radians(fine.lat))[:, None], (12, 8))
    expected = (values * area).reshape(2, 3, 4, 2, 4).sum((2, 4)) / area.reshape(3, 4, 2, 4).sum((1, 3))
    np.testing.assert_allclose(Regridder(fine, coarse)(values), expected)


def test_the_integral_is_kept_between_grids_that_do_not_nest():
    source, target = grid(40, 0, 0.3, 20, 10), grid(40, 0, 0.5, 12, 6)
    values = np.random.default_rng(1).random(source.shape)
    before = np.average(values.mean(1), weights=np.cos(np.radians(source.lat)))
    after = np.average(Regridder(source, target)(values).mean(1), weights=np.cos(np.radians(target.lat)))
    assert after == pytest.approx(before)


def test_a_pixel_under_half_observed_is_missing():
    values = np.array([[1, np.nan, np.nan, np.nan], [3, 2, np.nan, 7]])
    means = Regridder(grid(-1, 0, 1, 2, 4), grid(-1, 0, 2, 1, 3))(values)
    np.testing.assert_allclose(means, [[2, np.nan, np.nan]])


def test_the_common_grid_is_the_coarse_pixels_inside_both():
    fine, coarse = grid(45.1, 354.1, 0.02, 50, 100), grid(44, -8, 0.25, 20, 30)
    common = common_grid([fine, coarse])
    assert common.matches(grid(45.25, -5.75, 0.25, 3, 7))
    np.testing.assert_allclose(Regridder(fine, common)(np.ones(fine.shape)), 1)
    assert common_grid([fine, coarse], 0.1).spacing == pytest.approx((0.1, 0.1))
    assert common_grid([coarse, coarse]) is coarse


def test_grids_apart_are_refused():
    with pytest.raises(NowcastError, match="no pixel in common"):
        common_grid([grid(0, 0, 1, 4, 4), grid(0, 10, 1, 4, 4)])
