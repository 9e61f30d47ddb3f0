"""The fit report's figures of one station: Figs. 4 and 5 of Lanzilao and Meyer (2026)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nowcast.report.charts import clock_axis
from nowcast.report.images import to_svg
from nowcast.report.power.fleet import BLUE, ORANGE
from nowcast.report.style import INK, MUTED, WIDE, figure
from nowcast.solar.position import solar_position
from nowcast.solar.shading import horizon_at, sunlit_fraction

_SUN = "#e69f00"
_YEAR = 2025  # The sun's paths hardly differ from year to year.
_PATH_DAYS = {"06-21": "21 June", "03-20": "Equinox", "12-21": "21 December"}
_HALF_HOUR = pd.Timedelta("30min")
_WHOLE_DAY = 0.6  # Of the usual number of rows in a day.


def sun_paths(station: pd.Series, horizon: np.ndarray, width: float) -> bytes:
    """The sun's paths over the skyline, beside the sunlit fraction of every half hour of a year."""
    wide = width >= WIDE
    with figure(width, 3.3 if wide else 6) as canvas:
        sky, year = canvas.subplots(*((1, 2) if wide else (2, 1)))
        _draw_sky(sky, station, horizon)
        times = pd.date_range(f"{_YEAR}-01-01", periods=365 * 48, freq=_HALF_HOUR) - _solar_offset(station)
        fraction = sunlit_fraction(times, *_place(station), horizon[None], interval=_HALF_HOUR, label="start")
        image = year.imshow(
            fraction.reshape(365, 48).T,
            extent=(0, 12, 0, 24),
            origin="lower",
            aspect="auto",
            cmap="cividis",
            clim=(0, 1),
            interpolation="none",
        )
        year.set(title="Sunlit fraction of each half hour", ylabel="Mean solar time (h)", yticks=range(0, 25, 6))
        year.set_xticks(np.arange(12) + 0.5, list("JFMAMJJASOND"))
        year.grid(False)
        canvas.colorbar(image)
        return to_svg(canvas)


def example_days(rows: pd.DataFrame, station: pd.Series) -> dict[str, pd.DataFrame]:
    """Up to three test days with power over P95, chosen by their light and never by their error."""
    rows = rows.dropna(subset=["power", "predicted"])
    rows = rows.assign(power=rows["power"] / station["p95"], predicted=rows["predicted"] / station["p95"])
    days = rows.groupby((rows.index + _solar_offset(station)).normalize())
    light = days["ghi" if rows["ghi"].notna().any() else "power"]
    whole = (light.count() >= _WHOLE_DAY * light.count().median()) & (light.count() > 1)
    mean, ramps = light.mean()[whole], light.agg(lambda day: day.diff().diff().abs().sum())[whole]
    chosen: dict[str, pd.DataFrame] = {}
    for name, merit in (("Brightest", mean), ("Most variable", ramps), ("Dullest", -mean)):
        if len(left := merit[whole[whole].index]):
            day = left.idxmax()
            chosen[f"{name}, {day:%Y-%m-%d}"], whole[day] = days.get_group(day), False
    return chosen


def day_traces(days: dict[str, pd.DataFrame], station: pd.Series, horizon: np.ndarray | None, width: float) -> bytes:
    wide = width >= WIDE
    everything = pd.concat(days.values())
    with figure(width, 3.4 if wide else 0.5 + 2.5 * len(days)) as canvas:
        panels = canvas.subplots(*((1, len(days)) if wide else (len(days), 1)), sharey=True, squeeze=False).ravel()
        for axes, (title, day) in zip(panels, days.items(), strict=True):
            error = day["predicted"] - day["power"]
            axes.set_title(
                f"{title}\nnMAE {100 * error.abs().mean():.1f} %, nRMSE {100 * (error**2).mean() ** 0.5:.1f} %"
            )
            _draw_day(axes, day, station, horizon, with_ghi=everything["ghi"].notna().any())
        panels[0].set_ylim(bottom=0)
        for axes in panels[:1] if wide else panels:
            axes.set_ylabel("Power / P95")
        canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4 if wide else 2)
        return to_svg(canvas)


def _place(station: pd.Series) -> tuple[float, float, float]:
    return station["latitude"], station["longitude"], float(np.nan_to_num(station["altitude"]))


def _solar_offset(station: pd.Series) -> pd.Timedelta:
    return pd.Timedelta(minutes=round(4 * station["longitude"]))


def _draw_sky(axes: Axes, station: pd.Series, horizon: np.ndarray) -> None:
    left = 0 if station["latitude"] >= 0 else -180  # The equator's side is in the middle.
    for (day, name), colour in zip(_PATH_DAYS.items(), (ORANGE, _SUN, BLUE), strict=True):
        times = pd.date_range(f"{_YEAR}-{day}", periods=288, freq="5min")
        zenith, azimuth = solar_position(times - _solar_offset(station), *_place(station))
        azimuth = (azimuth - left) % 360 + left
        azimuth[abs(np.diff(azimuth, prepend=azimuth[0])) > 180] = np.nan
        axes.plot(azimuth, 90 - zenith, color=colour, linewidth=1.5, label=name)
    around = np.linspace(left, left + 360, 721)
    skyline = horizon_at(horizon[None], around[:, None])[:, 0]
    axes.fill_between(around, -90, skyline, color=MUTED, alpha=0.8, linewidth=0, zorder=3)
    axes.set(title="Sun and horizon", ylabel="Elevation (°)", xlim=(left, left + 360), ylim=(-5, 90))
    axes.set_xticks(range(left, left + 361, 90), list("NESWN" if left == 0 else "SWNES"))
    axes.legend(loc="upper left", handlelength=1)


def _draw_day(axes: Axes, day: pd.DataFrame, station: pd.Series, horizon: np.ndarray | None, *, with_ghi: bool) -> None:
    step = day.index.to_series().diff().median()
    after_gap = day.index[day.index.to_series().diff() > 1.5 * step]
    day = day.reindex(day.index.union(after_gap - step))  # An empty row breaks the lines.
    if horizon is not None:
        times = pd.date_range(day.index[0] - _HALF_HOUR, day.index[-1] + _HALF_HOUR, freq="5min")
        lit = sunlit_fraction(times, *_place(station), horizon[None], interval=pd.Timedelta("5min"), label="instant")
        style: dict[str, Any] = {"color": BLUE, "alpha": 0.08, "linewidth": 0, "transform": axes.get_xaxis_transform()}
        axes.fill_between(times, 0, 1, where=lit[:, 0] > 0.5, label="Sun above the horizon", **style)
    if with_ghi:
        axes.plot(day.index, day["ghi"] / 1000, color=_SUN, linewidth=1.1, linestyle="--", label="Irradiance (kW/m²)")
    axes.plot(day.index, day["power"], color=INK, linewidth=1.4, label="Measured")
    axes.plot(day.index, day["predicted"], color=BLUE, linewidth=1.4, label="Predicted")
    clock_axis(axes, 6)
