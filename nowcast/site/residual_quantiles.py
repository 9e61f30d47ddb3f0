"""Quantiles for a point forecast, from the errors that followed like forecasts in training."""

from collections.abc import Sequence

import numpy as np

from nowcast.site.methods.base import State

_GRID = np.linspace(0, 1, 201)
_MOST_CLASSES = 10
_ROWS_PER_CLASS = 200


def tabulate_errors(forecast: np.ndarray, observed: np.ndarray, scale: np.ndarray) -> State:
    """The quantiles of the error in classes of the forecast, both as shares of ``scale``.

    Classes matter: a forecast of clear sky can only be too high, and one of broken cloud is far off either way.
    """
    level, error = forecast / scale, (observed - forecast) / scale
    if len(error) == 0:
        return {"edges": np.empty(0), "errors": np.zeros((1, len(_GRID)))}
    count = np.clip(len(error) // _ROWS_PER_CLASS, 1, _MOST_CLASSES)
    # Rounded, so that a constant index is one class and not several that differ in the last bit.
    level = level.round(6)
    edges = np.unique(np.quantile(level, np.arange(1, count) / count, method="lower"))
    edges = edges[edges < level.max()]
    classes = np.searchsorted(edges, level)
    return {
        "edges": edges,
        "errors": np.stack([np.quantile(error[classes == c], _GRID) for c in range(len(edges) + 1)]),
    }


def quantiles_around(table: State, forecast: np.ndarray, scale: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """``(row, level)``, in the units of ``forecast``."""
    errors = np.stack([np.interp(levels, _GRID, row) for row in table["errors"]])
    return forecast[:, None] + scale[:, None] * errors[np.searchsorted(table["edges"], (forecast / scale).round(6))]
