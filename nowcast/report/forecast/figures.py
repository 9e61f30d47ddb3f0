"""The map and the fan chart of a forecast for one init time."""

from datetime import tzinfo

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.dates import AutoDateLocator, DateFormatter

from nowcast.core.grid import Grid
from nowcast.report.basemap import draw_basemap
from nowcast.report.charts import dot_style, map_axes
from nowcast.report.style import INK, MUTED, SKY

_NO_DATA = "#9a9a9a"
# What a map shows, by preference.
MAPPED = {
    "clearsky_index": "Clear-sky index (grey: dark or missing)",
    "ghi": "Irradiance (W/m²)",
    "power": "Power (kW)",
    "station_ghi": "Irradiance (W/m²)",
}


def central(variable: xr.DataArray) -> tuple[xr.DataArray, str]:
    """The members' mean, or the stored quantile nearest the median, and what to call it."""
    if "quantile" not in variable.dims:
        return variable.mean("member"), "ensemble mean"
    middle = variable.isel(quantile=int(np.abs(variable["quantile"].to_numpy() - 0.5).argmin()))
    return middle, f"{100 * float(middle['quantile']):g} % quantile"


def draw_map(axes: Axes, forecast: xr.Dataset, values: xr.DataArray) -> ScalarMappable:
    """A field or the stations, on a colour scale that holds all of ``values``. ``set_array`` then chooses a time."""
    low, high = (0.2, 1.0) if values.name == "clearsky_index" else (0.0, max(float(values.fillna(0).max()), 1.0))
    colours = SKY.with_extremes(bad=_NO_DATA)
    drawn: ScalarMappable
    if "lat" in values.dims:
        grid = Grid.of(forecast)
        half_row, half_column = np.nan_to_num(grid.spacing, nan=0.05) / 2
        lon, lat = np.unwrap(grid.lon, period=360), grid.lat
        extent = (lon[0] - half_column, lon[-1] + half_column, lat[0] - half_row, lat[-1] + half_row)
        drawn = axes.imshow(np.ones(grid.shape), colours, vmin=low, vmax=high, origin="lower", extent=extent)
        if "longitude" in forecast.coords:
            east = (forecast["longitude"] - extent[0]) % 360 + extent[0]
            axes.set_autoscale_on(False)
            axes.scatter(east, forecast["latitude"], np.clip(600 / east.size, 0.5, 16), "#e69f00", linewidths=0)
    else:
        lon, lat = np.unwrap(forecast["longitude"], period=360), forecast["latitude"].to_numpy()
        drawn = axes.scatter(lon, lat, c=np.zeros(len(lat)), cmap="cividis", edgecolors=MUTED, **dot_style(len(lat)))
        drawn.set_clim(low, high)
        axes.update_datalim([(lon.min() - 0.05, lat.min() - 0.05), (lon.max() + 0.05, lat.max() + 0.05)])
        axes.set_adjustable("datalim")
    map_axes(axes, float(lat.mean()), most_ticks=4)
    axes.grid(False)
    draw_basemap(axes)
    axes.figure.colorbar(drawn, ax=axes, location="bottom", label=MAPPED[str(values.name)], shrink=0.7, aspect=30)
    return drawn


def draw_quantiles(axes: Axes, quantiles: pd.DataFrame, readings: pd.Series | None, zone: tzinfo) -> None:
    """Bands between pairs of columns, from the outside in. The columns are rising levels and the index is UTC."""
    levels, blue = list(quantiles.columns), "#0072b2"
    for low, high in zip(levels[: len(levels) // 2], levels[::-1], strict=False):
        label, opacity = f"{100 * low:g} to {100 * high:g} %", 0.15 + 0.7 * low
        axes.fill_between(
            quantiles.index, quantiles[low], quantiles[high], color=blue, alpha=opacity, linewidth=0, label=label
        )
    if len(levels) % 2:
        middle = levels[len(levels) // 2]
        axes.plot(quantiles[middle], ".-", color=blue, label="Median" if middle == 0.5 else f"{100 * middle:g} %")
    if readings is not None and readings.notna().any():
        axes.plot(readings, ".-", color=INK, label="Metered")
    axes.xaxis.set_major_locator(AutoDateLocator(zone, minticks=2, maxticks=7))
    axes.xaxis.set_major_formatter(DateFormatter("%H:%M", zone))
    axes.set(xlabel=f"Time ({zone})", ylim=(0, axes.get_ylim()[1] if quantiles.max().max() > 0 else None))
    axes.legend()
