"""The case viewer: one forecast beside what was observed, under a lead-time slider.

It is the counterpart of Figs. 20 and 21 of the national paper. Maps travel as compressed bytes and are drawn on canvas.
"""

import base64
import zlib
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup
from matplotlib.colors import Colormap, to_hex
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from nowcast.core.grid import Grid
from nowcast.core.regrid import Regridder
from nowcast.report.basemap import CREDIT, outlines
from nowcast.report.page import environment
from nowcast.report.style import INK, MUTED, SKY

Scale = tuple[np.ndarray, str | Colormap]  # Evenly spaced ticks, and the colours between the outer two.

_MAP_BYTES = 2_300_000
_LONGEST_SIDE = 320  # Pixels; no panel is wider on the page.
_LEVELS = (64, 32)
_MISSING = 255
# The plotting area of a fleet chart, in the units of its view box.
_LEFT, _RIGHT, _TOP, _BOTTOM = 40, 228, 20, 130


def viewer_html(case: xr.Dataset, stations: pd.DataFrame, colours: dict[str, str]) -> Markup:
    """A self-contained HTML fragment that shows an evaluation's chosen forecast and its ``stations``."""
    minutes = (case["lead_time"].values // np.timedelta64(1, "m")).tolist()
    init_time = pd.Timestamp(case.attrs["init_time"])
    grid = Grid.of(case)
    gridded = case.dropna("model", how="all", subset=["mean"])
    frames = _stack(gridded, ("observed", "mean", "member"), ("lat", "lon"))
    layers = {"fields": field_layer(frames, grid, fitted_scale(frames, SKY))}
    powered = case.dropna("model", how="all", subset=["power"]) if "power" in case else None
    if powered is not None:
        layers["power"] = _power_layer(powered, stations, grid)
    labels = [f"+{lead} min, {init_time + pd.Timedelta(minutes=lead):%H:%M} UTC" for lead in minutes]
    page = environment().get_template("viewer.html")
    return Markup(
        page.render(
            field_panels=_panels(gridded, colours),
            power_panels=[] if powered is None else _panels(powered, colours),
            init_time=init_time,
            labels=labels,
            layers=layers,
            grid=grid,
            lines=outline_path(grid),
            credit=CREDIT,
            aspect=aspect_of(grid),
            is_index=case.attrs["units"] == "1",
            fleet=None if powered is None else _fleet_charts(powered, minutes),
        )
    )


def _panels(case: xr.Dataset, colours: dict[str, str]) -> list[tuple[str, str]]:
    return [("Observed", INK), *((name, colours.get(name, MUTED)) for name in map(str, case["model"].values))]


def aspect_of(grid: Grid) -> float:
    """Width over height on the ground, within what a panel can show."""
    height, width = np.multiply(grid.spacing_km, grid.shape)
    return round(float(np.clip(np.nan_to_num(width / height, nan=1), 0.4, 4)), 3)


def field_layer(
    frames: np.ndarray, grid: Grid, scale: Scale, longest_side: int = _LONGEST_SIDE, most_bytes: int = _MAP_BYTES
) -> dict[str, Any]:
    """Maps ``(..., lat, lon)`` with fewer shades, then fewer pixels, until they are small."""
    factor = max(1.0, max(grid.shape) / longest_side)
    while True:
        shown = Regridder(grid, _coarser(grid, factor))(frames)[..., ::-1, :] if factor > 1 else frames[..., ::-1, :]
        for levels in _LEVELS:
            layer = pack(shown, scale, levels)
            if len(layer["bytes"]) <= most_bytes:
                return layer | {"rows": shown.shape[-2], "columns": shown.shape[-1]}
        factor *= 1.3


def _coarser(grid: Grid, factor: float) -> Grid:
    axes = []
    for axis, step in zip((grid.lat, grid.lon), np.nan_to_num(grid.spacing), strict=True):
        count = max(1, round(len(axis) / factor))
        axes.append(axis[0] + step * ((np.arange(count) + 0.5) * len(axis) / count - 0.5))
    return Grid(*axes)


def _power_layer(case: xr.Dataset, stations: pd.DataFrame, grid: Grid) -> dict[str, Any]:
    places = stations.reindex(case["station"].values)
    values = 100 * _stack(case, ("observed_power", "power"), ("station",))
    return pack(values, fitted_scale(values, "viridis")) | positions(grid, places["latitude"], places["longitude"])


def positions(grid: Grid, latitude: ArrayLike, longitude: ArrayLike) -> dict[str, list[float]]:
    """In thousandths of the map, from its top left corner."""
    row, column = grid.locate(latitude, longitude)
    position = np.nan_to_num([(column + 0.5) / grid.shape[1], 1 - (row + 0.5) / grid.shape[0]], nan=-1)
    x, y = (1000 * position).round(1).tolist()
    return {"x": x, "y": y}


def outline_path(grid: Grid) -> str:
    """Coasts and borders as an SVG path, in the units of :func:`positions`."""
    height, width = np.nan_to_num(grid.spacing, nan=0.05)
    west, north = grid.lon[0] - width / 2, grid.lat[-1] + height / 2
    size = np.array([width * grid.shape[1], -height * grid.shape[0]])
    coasts, borders = outlines(west, west + size[0], north + size[1], north)
    lines = (1000 * (line - [west, north]) / size for line in coasts + borders)
    return "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line) for line in lines)


def _stack(case: xr.Dataset, names: tuple[str, ...], space: tuple[str, ...]) -> np.ndarray:
    """The variables as one array of ``(panel, lead_time, *space)``."""
    parts = [case[name].transpose(..., "lead_time", *space).values for name in names]
    return np.concatenate([part.reshape(-1, *parts[0].shape) for part in parts], dtype=np.float32)


def _ticks(low: float, high: float) -> np.ndarray:
    return np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high if high > low else low + 1))


def fitted_scale(values: np.ndarray, colour_map: str | Colormap) -> Scale:
    """Round ticks that span all but the most extreme values."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0, 1)
    return _ticks(max(low, 0), high), colour_map


def pack(values: np.ndarray, scale: Scale, levels: int = _LEVELS[0]) -> dict[str, Any]:
    """Shades as differences between neighbours, which deflate far better than the shades do."""
    ticks, colour_map = scale
    shades = np.floor((values - ticks[0]) / (ticks[-1] - ticks[0]) * levels).clip(0, levels - 1)
    codes = np.where(np.isfinite(values), shades, _MISSING).astype(np.uint8).ravel()
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = deflate.compress(np.diff(codes, prepend=np.uint8(0)).tobytes()) + deflate.flush()
    return {
        "bytes": base64.b64encode(packed).decode(),
        "palette": [
            to_hex(colour) for colour in mpl.colormaps.get_cmap(colour_map)((np.arange(levels) + 0.5) / levels)
        ],
        "ticks": [f"{tick:g}" for tick in ticks],
    }


def _fleet_charts(case: xr.Dataset, minutes: list[int]) -> dict[str, Any] | None:
    """The shapes of one small chart for each model, all on the same axes."""
    fleet = case["fleet"].transpose("model", "level", "lead_time").values
    observed = case["observed_fleet"].values
    if not np.isfinite(fleet).any():
        return None
    everything = np.append(fleet, observed)
    units, size = ("MW", 1000) if np.nanmax(everything) >= 2000 else ("kW", 1)
    ticks = _ticks(np.nanmin(everything), np.nanmax(everything))
    x = np.interp(minutes, [0, minutes[-1]], [_LEFT, _RIGHT]).round(1)

    def height(values: np.ndarray) -> np.ndarray:
        return np.interp(values, ticks[[0, -1]], [_BOTTOM, _TOP]).round(1)

    def points(values: np.ndarray) -> list[tuple[float, float]]:
        return [(float(a), float(b)) for a, b in zip(x, height(values), strict=True) if np.isfinite(b)]

    every = -(-len(minutes) // 4)
    return {
        "units": units,
        "x": x.tolist(),
        "area": (_LEFT, _RIGHT, _TOP, _BOTTOM),
        "x_ticks": [(_LEFT, 0), *list(zip(x.tolist(), minutes, strict=True))[::-every]],
        "y_ticks": [(float(y), f"{tick / size:g}") for y, tick in zip(height(ticks), ticks, strict=True)],
        "observed": points(observed),
        "models": [{"band": points(low) + points(high)[::-1], "median": points(mid)} for low, mid, high in fleet],
    }
