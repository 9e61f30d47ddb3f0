import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.stats import norm

from nowcast.site.methods.quantile_regression import LEVELS, at_levels, fit_quantiles


@pytest.fixture
def sample():
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(1500), random.random((1500, 4))])
    return design, design @ [1, 2, -1, 0, 3] + design[:, 1] * random.standard_t(3, 1500)


def pinball(errors, level):
    return np.maximum(level * errors, (level - 1) * errors).sum()


def test_reaches_the_loss_of_linear_programming(sample):
    design, target = sample
    for level, weights in zip(LEVELS, fit_quantiles(design, target).T, strict=True):
        exact = -linprog(-target, A_eq=design.T, b_eq=np.zeros(5), bounds=(level - 1, level)).fun
        assert pinball(target - design @ weights, level) == pytest.approx(exact, rel=5e-3)


def test_ridge_matches_a_direct_search(sample):
    design, target = sample
    exact = minimize(lambda w: pinball(target - design @ w, 0.8) + 25 * w[1:] @ w[1:], np.ones(5), method="SLSQP").x
    assert fit_quantiles(design, target, 50)[:, list(LEVELS).index(0.8)] == pytest.approx(exact, abs=0.02)


def test_other_levels_are_exact_for_a_normal_distribution():
    levels = [0.001, 0.123, 0.5, 0.75, 0.9999]
    median, quantiles = at_levels(norm(3, 2).ppf(LEVELS)[None], levels)
    assert median == pytest.approx([3])
    assert quantiles[0] == pytest.approx(norm(3, 2).ppf(levels))
