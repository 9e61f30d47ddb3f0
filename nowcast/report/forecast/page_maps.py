"""The layers of the page's map, packed as the report's viewer packs its own."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap

from nowcast.core.grid import Grid
from nowcast.core.names import Quality
from nowcast.core.regrid import Regridder
from nowcast.power.statistics import read_whole
from nowcast.report.basemap import CREDIT
from nowcast.report.forecast.page_series import Series, step_of
from nowcast.report.style import SKY
from nowcast.report.viewer import Scale, aspect_of, field_layer, fitted_scale, outline_path, pack, positions

_PAST_STEPS = 4
_LONGEST_SIDE = 768
_CLOUD_BYTES, _SPREAD_BYTES, _DOUBT_BYTES = 3_200_000, 1_200_000, 200_000
_CLOUDS: Scale = (np.linspace(0.2, 1, 5), SKY)
_DOUBT: Scale = (np.arange(2), ListedColormap(["#d55e00"]))
_DOUBTFUL = Quality.FILLED | Quality.DARK_INPUT | Quality.SPOILT_INPUT
_LABELS = {"clearsky_index": "Clear-sky index", "ghi": "Irradiance (W/m²)"}


def recent_frames(forecast: xr.Dataset, observed: xr.Dataset | None) -> xr.DataArray | None:
    """The last observed frames up to the init time, of the variable that the map shows."""
    if observed is None or (name := _mapped(forecast)) not in observed:
        return None
    start = forecast["init_time"].to_numpy()[()]
    frames = observed[name].sel(time=slice(start - _PAST_STEPS * step_of(forecast), start))
    return frames.transpose("time", "lat", "lon") if frames.size else None


def map_data(forecast: xr.Dataset, frames: xr.DataArray | None, series: Series) -> dict[str, Any]:
    """``map`` is None for a forecast with neither fields nor the places of stations."""
    name = _mapped(forecast)
    placed = series.at_stations and {"latitude", "longitude"} <= forecast.coords.keys()
    if not name and not placed:
        return {"map": None, "layers": {}, "views": []}
    grid = Grid.of(forecast) if name else _around_stations(forecast)
    layers, views = _fields(forecast, name, frames, grid) if name else ({}, [])
    key = ["Dark: night or no data."] if name else []
    if "doubt" in layers:
        key.append("Hatched: rests on filled, spoilt or dark input.")
    if placed:
        layers["stations"] = _stations(forecast, series, grid)
        key.append("Click a station to chart it.")
    about = {"aspect": aspect_of(grid), "lines": outline_path(grid), "key": " ".join([*key, f"{CREDIT}."])}
    return {"map": about, "layers": layers, "views": views}


def _mapped(forecast: xr.Dataset) -> str | None:
    return next((name for name in _LABELS if name in forecast), None)


def _around_stations(forecast: xr.Dataset) -> Grid:
    lat, lon = np.atleast_1d(forecast["latitude"]), np.unwrap(np.atleast_1d(forecast["longitude"]), period=360)
    shrink = np.cos(np.radians(lat.mean()))
    offsets = np.linspace(-0.6, 0.6, 100) * max(0.5, np.ptp(lat), np.ptp(lon) * shrink)
    return Grid((lat.min() + lat.max()) / 2 + offsets, (lon.min() + lon.max()) / 2 + offsets / shrink)


def _fields(
    forecast: xr.Dataset, name: str, frames: xr.DataArray | None, grid: Grid
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The layers, and for each view its layer and first frame. Observed frames lead the layer ``clouds``."""
    by_lead = [_views(read_whole(at_lead)) for at_lead in forecast[name].transpose("lead_time", ..., "lat", "lon")]
    maps = {view: np.stack([at_lead[view] for at_lead in by_lead]) for view in by_lead[0]}
    layers: dict[str, Any] = {}
    views = []
    if "quality" in forecast:
        flags = read_whole(forecast["quality"]).transpose("lead_time", "lat", "lon").to_numpy().astype(int)
        night = flags & Quality.NIGHT > 0
        maps = {view: np.where(night, np.nan, values) for view, values in maps.items()}
        if (doubtful := (flags & _DOUBTFUL > 0) & ~night).any():
            layers["doubt"] = field_layer(np.where(doubtful, 0, np.nan), grid, _DOUBT, most_bytes=_DOUBT_BYTES)
    spread = maps.pop("Spread", None)
    clouds = [] if frames is None else [Regridder(Grid.of(frames), grid)(frames.to_numpy())]
    for view, values in maps.items():
        views.append({"name": view, "layer": "clouds", "first": sum(map(len, clouds))})
        clouds.append(values)
    stack = np.concatenate(clouds, dtype=np.float32)
    scale = _CLOUDS if name == "clearsky_index" else fitted_scale(stack, SKY)
    layers["clouds"] = field_layer(stack, grid, scale, _LONGEST_SIDE, _CLOUD_BYTES) | {"label": _LABELS[name]}
    if spread is not None:
        measure = "standard deviation" if "member" in forecast.dims else "range of the quantiles"
        layer = field_layer(spread, grid, fitted_scale(spread, "Purples"), _LONGEST_SIDE, _SPREAD_BYTES)
        layers["spread"] = layer | {"label": f"{_LABELS[name]}, {measure}"}
        views.append({"name": "Spread", "layer": "spread", "first": 0})
    return layers, views


def _views(field: xr.DataArray) -> dict[str, np.ndarray]:
    """The maps of one lead time, from its members or quantiles."""
    values = field.to_numpy().reshape(-1, *field.shape[-2:])
    if "quantile" in field.dims:
        levels = field["quantile"].to_numpy()
        middle = np.abs(levels - 0.5).argmin()
        name = "Median" if levels[middle] == 0.5 else f"{100 * levels[middle]:g} % quantile"
        return {name: values[middle]} | ({"Spread": values[-1] - values[0]} if len(values) > 1 else {})
    if len(values) == 1:
        return {"Mean": values[0]}
    return {"Mean": values.mean(axis=0), "One member": values[0], "Spread": values.std(axis=0, ddof=1)}


def _stations(forecast: xr.Dataset, series: Series, grid: Grid) -> dict[str, Any]:
    values = series.quantiles[str(series.at_stations)][series.middle]
    label = "Stations (kW)" if series.at_stations == "power" else "Stations (W/m²)"
    scale = fitted_scale(values, "YlOrBr_r")
    if series.at_stations == "power" and "capacity" in forecast.coords:
        capacity = forecast["capacity"].to_numpy()
        if (capacity > 0).mean() > 0.5:
            values, label = 100 * values / np.where(capacity > 0, capacity, np.nan), "Stations (% of capacity)"
            scale = np.linspace(0, 100, 5), scale[1]
    places = positions(grid, np.atleast_1d(forecast["latitude"]), np.atleast_1d(forecast["longitude"]))
    return pack(values, scale) | places | {"label": label}
