"""Charts that several pages draw."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, DateFormatter

_BANDS = ((5, 95, 0.18), (25, 75, 0.32))  # Percentiles, and the band's opacity.


def draw_fan(axes: Axes, times: Any, members: np.ndarray, colour: str, *, labelled: bool = True) -> None:
    """The median and two central intervals of ``members``, which is ``(time, member)``."""
    for low, high, opacity in _BANDS:
        label = f"{low} to {high} %" if labelled else None
        lower, upper = np.percentile(members, [low, high], axis=1)
        axes.fill_between(times, lower, upper, color=colour, alpha=opacity, linewidth=0, label=label)
    axes.plot(times, np.median(members, axis=1), color=colour, linewidth=1.8, label="Median" if labelled else None)


def clock_axis(axes: Axes, most_ticks: int) -> None:
    """Label the x axis with times of day."""
    axes.xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=most_ticks))
    axes.xaxis.set_major_formatter(DateFormatter("%H:%M"))
    axes.set_xlabel("Time (UTC)")
    axes.margins(x=0.01)
