"""Learning one lead time's terms from past forecasts and what was then observed."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq, lsq_linear, minimize

from nowcast.models.blending.weights import Terms, anomalies, combine, deviation
from nowcast.verify.pixels import INTERVAL, ideal_picp

_SHARES = (0.0, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99, 1.0)
_WIDEST = 4.0  # Matching the coverage changes the best-scoring spread by no more than this factor.


class Sample(NamedTuple):
    """Clear-sky indices at places and times in any order, float32 and finite."""

    first: np.ndarray  # (member, point)
    second: np.ndarray  # (member, point)
    observed: np.ndarray  # (point,)
    clear: np.ndarray  # (point,) W m-2: errors count as errors of irradiance.
    blind: np.ndarray  # (point,) from 0 to 1: how little the first parent knew.


def fit_blend(sample: Sample) -> tuple[Terms, Terms]:
    """The terms where the satellite sees, and those of the NWP alone, for where it does not."""
    alone = _fit(sample, np.ones_like(sample.blind), (False, True))
    seeing = 1 - sample.blind
    return _fit(sample, seeing, (True, True)) if seeing.mean() > 0.01 else alone, alone


def fit_calibration(sample: Sample) -> Terms:
    """The terms of the first parent alone."""
    return _fit(sample, np.ones_like(sample.blind), (True, False))


def _fit(sample: Sample, counts: np.ndarray, used: tuple[bool, bool]) -> Terms:
    """Least squares for single values; for ensembles the least CRPS, then the spread that covers as it should."""
    first, second = torch.tensor(sample.first), torch.tensor(sample.second)
    means = [parent.mean(0, dtype=float) * use for parent, use in zip(sample[:2], used, strict=True)]
    design = np.stack([np.ones_like(means[0]), *means])
    root = sample.clear * np.sqrt(counts)
    line = lsq_linear((design * root).T, sample.observed * root, ([-np.inf, 0, 0], np.inf), method="bvls").x
    line[1:] *= used
    share = float(line[2] / line[1:].sum()) if line[1:].any() else used[1] / sum(used)
    ceiling = float(np.quantile(sample.observed, 0.999))

    size = max(len(first), len(second))
    if size == 1:
        return Terms(*line.tolist())._replace(share=share, ceiling=ceiling)

    def best_with(share: float) -> tuple[float, Terms]:
        anomaly = anomalies(first, second, torch.tensor(share))
        ranked = anomaly.sort(0).values
        spreads = np.stack([ranked.numpy(), (ranked / deviation(anomaly)).numpy()])
        score, found = _least_crps(design, spreads, sample.observed, sample.clear * counts, line)
        offset, first_weight, second_weight, stretch, added = found.tolist()
        return score, Terms(offset, first_weight, second_weight, share, stretch, added, ceiling)

    # The mean's weights are a poor guide to the spread's when one parent is much narrower than it should be.
    mixed = all(used) and min(len(first), len(second)) > 1
    _, terms = min(map(best_with, _SHARES if mixed else [share]))

    def widened(factor: float) -> Terms:
        return terms._replace(stretch=terms.stretch * factor, added=terms.added * factor)

    def excess_coverage(factor: float) -> float:
        low, high = np.quantile(combine(first, second, widened(factor)).numpy(), INTERVAL, axis=0)
        covered = (low <= sample.observed) & (sample.observed <= high)
        return float(np.average(covered, weights=counts)) - ideal_picp(size)

    if excess_coverage(1 / _WIDEST) < 0 < excess_coverage(_WIDEST):
        return widened(brentq(excess_coverage, 1 / _WIDEST, _WIDEST, xtol=0.005))
    return terms


def _least_crps(
    design: np.ndarray, spreads: np.ndarray, observed: np.ndarray, weights: np.ndarray, line: np.ndarray
) -> tuple[float, np.ndarray]:
    """Half the least CRPS, and its coefficients of ``design`` (3, point) and ``spreads`` (2, rank, point).

    No coefficient changes the members' order, so the CRPS is a sum of pinball losses, and convex.
    """
    size = spreads.shape[1]
    levels = ((np.arange(size, dtype=np.float32) + 0.5) / size)[:, None]
    weights = (weights / (weights.sum() * size)).astype(np.float32)
    flat = spreads.reshape(2, -1)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        error = (values[3:].astype(np.float32) @ flat).reshape(size, -1)
        error += (values[:3] @ design - observed).astype(np.float32)
        slope = ((error > 0) - levels) * weights
        return float((slope * error).sum(dtype=float)), np.r_[design @ slope.sum(0), flat @ slope.ravel()]

    bounds = [(None, None), *[(0, None)] * 4]
    best = minimize(loss, [*line, 1, 0], jac=True, bounds=bounds, options={"maxfun": 80, "ftol": 1e-8})
    return best.fun, best.x
