import numpy as np
import pytest

from nowcast.verify.sums import Sums, field_sums, scores_from


def test_a_field_small_enough_to_score_by_hand():
    members = np.array([[[1, 4, 9]], [[3, 8, np.nan]]], "f4")
    scores = scores_from(field_sums(members, np.array([[2.5, 2, np.nan]], "f4")), 2)
    del scores["ideal_picp"]
    assert scores == pytest.approx(
        {
            "crps": (0.5 + 3) / 2,
            "rmse": np.sqrt((0.25 + 16) / 2),
            "mae": 2.25,
            "mbe": 1.75,
            "picp": 0.5,
            "spread_skill": np.sqrt(3 * (1 + 4) / 16.25),
            "area_spread_skill": np.sqrt(3) * 1.5 / 1.75,
            "detail": 4 / 0.5,
        }
    )


@pytest.mark.parametrize("size", [3, 10])
def test_perfect_ensemble_scores_its_ideal_and_a_narrow_one_does_not(size):
    draws = np.random.default_rng(0).standard_normal((1000, size + 1, 10, 10), dtype="f4")
    perfect = scores_from(sum((field_sums(d[1:], d[0]) for d in draws), Sums()), size)
    narrow = scores_from(sum((field_sums(d[1:] / 2, d[0]) for d in draws[:100]), Sums()), size)
    assert perfect["picp"] == pytest.approx(perfect["ideal_picp"], abs=0.005)
    assert perfect["crps"] == pytest.approx((1 + 1 / size) / np.sqrt(np.pi), rel=0.01)
    assert [perfect["spread_skill"], perfect["detail"]] == pytest.approx([1, 1], abs=0.01)
    assert perfect["area_spread_skill"] == pytest.approx(1, abs=0.07)
    assert narrow["picp"] < perfect["picp"] - 0.15
    assert narrow["detail"] == pytest.approx(0.5, abs=0.02)


def test_rows_scored_apart_add_up_to_the_whole():
    draws = np.random.default_rng(1).random((11, 150, 200), dtype="f4")
    draws[0][draws[0] < 0.1] = np.nan
    whole = vars(field_sums(draws[1:], draws[0]))
    rows = vars(sum((field_sums(draws[1:, [row]], draws[0, [row]]) for row in range(150)), Sums()))
    for name in (name for name in whole if not name.startswith("area")):
        assert whole[name] == pytest.approx(rows[name], rel=1e-6), name


def test_nothing_observed_gives_no_score():
    sums = field_sums(np.ones((2, 3, 3), "f4"), np.full((3, 3), np.nan, "f4"))
    assert sums == Sums()
    assert np.isnan(scores_from(sums, 2)["crps"])
