import numpy as np
import pandas as pd
import pytest

from nowcast import NowcastError
from nowcast.core.grid import Grid
from nowcast.core.seeds import NoiseSource
from nowcast.core.splits import solar_day, split_of
from nowcast.core.times import show_duration, to_duration, to_utc


def test_blocks_are_ten_one_one_in_local_days():
    assert np.bincount(split_of(np.arange(-12, 108))).tolist() == [100, 10, 10]
    assert len(set(solar_day(["2020-06-01 21:00", "2020-06-02 11:00"], longitude=115))) == 1


def test_each_part_of_the_key_changes_the_stream():
    time = pd.Timestamp("2020-06-01")
    keys = [(0, time, 0, "a"), (1, time, 0, "a"), (0, time + pd.Timedelta("1s"), 0, "a"), (0, time, 1, "a")]
    keys += [(0, time, 0, "b"), keys[0]]
    assert len({NoiseSource(*key[:2]).stream(*key[2:]).random() for key in keys}) == len(keys) - 1


@pytest.mark.parametrize("text", ["2020-06-01T10:00Z", "2020-06-01 12:00+02:00", " 2020-06-01t10:00 "])
def test_times_become_utc(text):
    assert to_utc(text) == pd.Timestamp("2020-06-01 10:00")


def test_durations_need_a_unit():
    assert show_duration(to_duration("120min")) == "2h"
    with pytest.raises(NowcastError, match="with a unit"):
        to_duration("15")


def test_a_grid_across_the_date_line_takes_either_longitude():
    grid = Grid(np.array([0.0, 1.0]), np.array([179.0, 180.0, 181.0]))
    assert grid.locate([1, 1], [-179, 181])[1].tolist() == [2, 2]
    assert grid.contains([1.4, 1.6], [180, 180]).tolist() == [True, False]


def test_balanced_members_are_standard_normal_cancel_in_threes_and_rank_evenly():
    noise = NoiseSource(0, pd.Timestamp("2020-06-01"))
    members = noise.balanced(range(10), "a", (40_000,))
    np.testing.assert_allclose(members.std(1), 1, atol=0.02)
    np.testing.assert_allclose(members[:9].reshape(3, 3, -1).sum(1), 0, atol=1e-5)
    np.testing.assert_allclose(noise.balanced(range(2, 7), "a", (40_000,)), members[2:7], atol=1e-6)
    ranks = (members < np.random.default_rng(0).normal(size=40_000)).sum(0)
    np.testing.assert_allclose(np.bincount(ranks) / 40_000, 1 / 11, atol=0.015)
