"""Charts that several pages draw."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator

from nowcast.core.quantiles import INDEPENDENT, Sampling, member_quantiles

_BANDS = ((5, 95, 0.18), (25, 75, 0.32))  # Percentiles, and the band's opacity.
_MOST_VECTOR_DOTS = 300


def draw_fan(
    axes: Axes,
    times: Any,
    members: np.ndarray,
    colour: str,
    *,
    labelled: bool = True,
    sampling: Sampling = INDEPENDENT,
    ceiling: float | None = None,
) -> None:
    """The median and two central intervals of power, from ``members``, which is ``(time, member)``."""
    for low, high, opacity in _BANDS:
        label = f"{low} to {high} %" if labelled else None
        lower, upper = member_quantiles(members.T, [low / 100, high / 100], 0, ceiling, sampling)
        axes.fill_between(times, lower, upper, color=colour, alpha=opacity, linewidth=0, label=label)
    axes.plot(times, np.median(members, axis=1), color=colour, linewidth=1.8, label="Median" if labelled else None)


def clock_axis(axes: Axes, most_ticks: int) -> None:
    """Label the x axis with times of day."""
    axes.xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=most_ticks))
    axes.xaxis.set_major_formatter(DateFormatter("%H:%M"))
    axes.set_xlabel("Time (UTC)")
    axes.margins(x=0.01)


def map_axes(axes: Axes, latitude: float, most_ticks: int) -> None:
    """Label the axes in degrees, with a kilometre as long on both at this latitude."""
    axes.set_aspect(1 / np.cos(np.radians(np.clip(latitude, -80, 80))))
    for axis, sides in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
        axis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda value, _, sides=sides: _degrees(value, sides)))


def _degrees(value: float, sides: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°{sides[int(value < 0)]}"


def dot_style(count: int) -> dict[str, Any]:
    """Arguments of ``scatter`` that suit this many stations."""
    dense = count > _MOST_VECTOR_DOTS
    # Hard edges keep a raster to a few colours, and so small.
    return {
        "antialiased": not dense,
        "s": float(np.clip(9000 / max(count, 1), 4, 70)),
        "rasterized": dense,
        "linewidths": 0 if dense else 0.4,
    }
