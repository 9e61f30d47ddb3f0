"""Quantile levels as users give them, their column names, and an ensemble's quantiles."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from nowcast.core.errors import NowcastError

Quantiles = str | float | Iterable[float]


def listed(items: object) -> list:
    """The items of a list, or of text with commas; anything else is one item."""
    if isinstance(items, str):
        return [item.strip() for item in items.split(",") if item.strip()]
    return list(items) if isinstance(items, Iterable) else [items]


def name_quantiles(quantiles: Quantiles, *, ends: bool = True) -> dict[str, float]:
    """Ascending levels under their column names, which are per cents: ``q05``, ``q50``, ``q97.5``.

    ``ends`` allows 0 and 1, which an ensemble has and a fitted distribution has not.
    """
    try:
        levels = sorted(map(float, listed(quantiles)))
    except (TypeError, ValueError):
        levels = []
    if not levels or not all(0 < level < 1 or (ends and level in (0, 1)) for level in levels):
        span = "from 0 to 1" if ends else "between 0 and 1"
        raise NowcastError(f"--quantiles {quantiles!r} is not a list of fractions {span}, as 0.1,0.5,0.9 is.")
    return {re.sub(r"^q(?=\d\b)", "q0", f"q{100 * abs(level):g}"): level for level in levels}


def member_quantiles(members: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """``numpy.quantile`` over the first axis, by one sort, which is quicker for so short an axis."""
    ordered = np.sort(members, axis=0)
    quantiles = np.empty((len(levels), *members.shape[1:]), members.dtype)
    for row, level in enumerate(levels):
        position = float(level) * (len(members) - 1)
        below, above = ordered[int(position)], ordered[min(int(position) + 1, len(members) - 1)]
        quantiles[row] = np.minimum(below + (position % 1) * (above - below), above)
    quantiles[:, np.isnan(ordered[-1])] = np.nan  # NaN sorts last.
    return quantiles
