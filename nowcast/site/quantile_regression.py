"""Quantiles at any level: by linear quantile regression, or from a lookup table of past errors."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

# Regression is fitted at these levels and interpolated between them.
LEVELS = np.array([0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99])
MEDIAN = len(LEVELS) // 2
COVERAGES = np.linspace(0, 1, 1001)
ITERATIONS = 120
RELAXATION = 1.7


def fit_quantiles(design: np.ndarray, target: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """``(column, level)`` weights that minimise the summed pinball loss plus ``ridge`` / 2 times their squares.

    The first column is a constant, and is not penalised. ADMM (Boyd et al. 2011, section 6.1) solves all levels with
    one factorisation, where linear programming starts afresh for each.
    """
    gram = design.T @ design
    start = np.linalg.pinv(gram, hermitian=True) @ (design.T @ target)
    errors = target - design @ start
    step = max(float(np.abs(errors).mean()), 1e-9)
    penalty = np.diag(np.r_[0.0, np.full(len(gram) - 1, ridge * step)])
    # In a basis that whitens the normal equations, each solve is one product, and float32 is enough.
    values, vectors = np.linalg.eigh(gram + penalty)
    keep = values > 1e-11 * values[-1]
    whiten = vectors[:, keep] / np.sqrt(values[keep])
    basis = (design @ whiten).astype(np.float32)
    pull = (whiten.T @ penalty @ start / step).astype(np.float32)
    left = (errors / step).astype(np.float32)
    above = LEVELS.astype(np.float32)[:, None]
    shift = np.quantile(left, LEVELS).astype(np.float32)[:, None]
    total = left - shift  # The residual plus its dual variable, which the loss's slopes bound.
    for _ in range(ITERATIONS):
        dual = np.clip(total, above - 1, above)
        aim = left - total + 2 * dual
        weights = aim @ basis - pull
        total += RELAXATION * (aim - dual - weights @ basis.T)
    return start[:, None] + step * whiten @ weights.T


def at_levels(fitted: np.ndarray, levels: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The median, and ``(row, level)`` quantiles, from those at ``LEVELS``: straight lines on normal paper."""
    ordered, known, wanted = np.sort(fitted, axis=1), ndtri(LEVELS), ndtri(np.clip(levels, 1e-9, 1 - 1e-9))
    lower = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
    share = (wanted - known[lower]) / (known[lower + 1] - known[lower])
    return ordered[:, MEDIAN], ordered[:, lower] + share * (ordered[:, lower + 1] - ordered[:, lower])


def interval_table(errors: np.ndarray) -> np.ndarray:
    """The half width of the symmetric interval that held each share of ``errors`` in ``COVERAGES``."""
    return np.r_[0.0, np.quantile(np.abs(errors), COVERAGES[1:])]


def table_offsets(table: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """How far each level's quantile lies from the median."""
    signed = 2 * np.asarray(levels, float) - 1
    return np.sign(signed) * np.interp(np.abs(signed), COVERAGES, table)
