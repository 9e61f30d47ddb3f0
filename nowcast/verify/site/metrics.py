"""The scores of one series, on arrays. ``quantiles`` is ``(row, level)``, and errors are forecast minus observed."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)
_PAPER_DAYLIGHT = pd.Timedelta(hours=13)


def quantile_levels(columns: Iterable[str]) -> dict[str, float]:
    """The level of each column named like ``q05`` or ``q97.5``, in rising order."""
    levels = {name: float(name[1:]) / 100 for name in columns if re.fullmatch(r"q\d+(\.\d+)?", str(name))}
    return dict(sorted(levels.items(), key=lambda item: item[1]))


def central_intervals(levels: Iterable[float]) -> dict[float, tuple[int, int]]:
    """For each coverage in per cent that two of the levels enclose, their positions. Narrowest first."""
    position = {round(level, 8): index for index, level in enumerate(levels)}
    return {
        round(100 - 200 * level, 6): (position[level], position[round(1 - level, 8)])
        for level in sorted(position, reverse=True)
        if 0 < level < 0.5 and round(1 - level, 8) in position
    }


def pinball_crps(quantiles: np.ndarray, levels: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """For each row, twice the mean pinball loss, which tends to the CRPS as evenly spaced levels grow dense."""
    excess = quantiles - observed[:, None]
    return 2 * (excess * ((excess > 0) - levels)).mean(axis=1)


def interval_score(lower: np.ndarray, upper: np.ndarray, observed: np.ndarray, coverage: float) -> np.ndarray:
    """For each row, the length plus a penalty for a miss (Gneiting and Raftery 2007). ``coverage`` is a fraction."""
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return upper - lower + 2 / (1 - coverage) * miss


def textbook_scale(training: pd.DataFrame) -> float:
    """What MASE and MSIS divide by: the MAE, on the training rows, of repeating the value of a day earlier."""
    earlier = training["value"].shift(freq=_DAY).reindex(training.index)
    return float((training["value"] - earlier)[training["day"]].abs().mean())


def paper_scale(test: pd.DataFrame, step: pd.Timedelta) -> float:
    """The divisor of Eq. 17 of Voyant et al. (2022): on the test rows, with nights cut out and 13 hours to a day."""
    period = _DAY if test["day"].all() else _PAPER_DAYLIGHT
    return float(test["value"][test["day"]].diff(max(round(period / step), 1)).abs().mean())


def nominal_variability(index: pd.Series) -> float:
    """The standard deviation of the index's change over one step (Lauret et al. 2022, Eq. 4).

    ``index`` is evenly spaced, with NaN at night and in gaps, so that no change spans either.
    """
    return float(index.diff().std(ddof=0))
