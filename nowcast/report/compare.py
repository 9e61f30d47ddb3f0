"""The page and the summary of a comparison of two products (the national paper's Fig. 22)."""

import io
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from nowcast.core.grid import Grid
from nowcast.report.basemap import draw_basemap
from nowcast.report.page import picture, write_page
from nowcast.report.style import RULE, WIDE, figure

_COLUMNS = {"mad": "MAD", "mbd": "MBD", "first": "Mean of first", "second": "Mean of second"}


def summarise(maps: xr.Dataset) -> pd.DataFrame:
    """Means over every pair of values: in all pixels, then on either side of their median elevation."""
    pixels = maps.to_dataframe().query("count > 0")
    median = pixels["altitude"].median()
    high = pixels["altitude"] > median
    groups = {"All": pixels}
    if high.any():
        groups |= {f"Up to {median:.0f} m": pixels[~high], f"Above {median:.0f} m": pixels[high]}
    means = {name: np.average(part[list(_COLUMNS)], axis=0, weights=part["count"]) for name, part in groups.items()}
    return pd.DataFrame(means, index=list(_COLUMNS.values())).T


def describe(maps: xr.Dataset) -> str:
    """What ``nowcast compare`` prints."""
    facts = [f"{name + ':':8}{value}" for name, value in _facts(maps).items()]
    table = summarise(maps).to_string(float_format=_number_format(maps).format)
    return "\n".join([*facts, f"{'Units:':8}{_units(maps)}; MBD is first minus second", "", table])


def write_compare_page(path: Path, maps: xr.Dataset) -> None:
    write_page(
        path,
        "compare.html",
        maps=picture(partial(_draw_maps, maps), "image/png"),
        facts=_facts(maps),
        summary=summarise(maps),
        times=maps.attrs["times"],
        units=_units(maps),
        number=_number_format(maps).format,
    )


def _facts(maps: xr.Dataset) -> dict[str, str]:
    return {
        "First": maps.attrs["first"],
        "Second": maps.attrs["second"],
        "Grid": str(Grid.of(maps)),
        "Times": f"{maps.attrs['times']:,} in daylight, {maps.attrs['period']}",
        "Pairs": maps.attrs["pairing"],
    }


def _units(maps: xr.Dataset) -> str:
    return "clear-sky index" if maps["mad"].attrs["units"] == "1" else "W/m²"


def _number_format(maps: xr.Dataset) -> str:
    return "{:z.3f}" if maps["mad"].attrs["units"] == "1" else "{:z.1f}"


def _draw_maps(maps: xr.Dataset, width: float) -> bytes:
    grid, units = Grid.of(maps), _units(maps)
    half_row, half_column = np.nan_to_num(grid.spacing, nan=0.05) / 2
    extent = (grid.lon[0] - half_column, grid.lon[-1] + half_column, grid.lat[0] - half_row, grid.lat[-1] + half_row)
    shape = np.clip((extent[3] - extent[2]) / (extent[1] - extent[0]) / np.cos(np.radians(grid.lat.mean())), 0.3, 1.6)
    mad, mbd = (float(np.nanpercentile(abs(maps[name]), 99.5)) or 1 for name in ("mad", "mbd"))
    panels = (
        ("mad", "Mean absolute difference", f"MAD ({units})", "magma_r", (0, mad)),
        ("mbd", "Mean bias difference", f"MBD, first minus second ({units})", "RdBu_r", (-mbd, mbd)),
        ("altitude", "Elevation", "Elevation (m)", "cividis", (None, None)),
    )
    rows, columns = (1, 3) if width >= WIDE else (3, 1)
    with figure(width, rows * ((width / columns - 0.7) * shape + 1.5)) as canvas:
        for axes, (name, title, label, colours, (low, high)) in zip(
            canvas.subplots(rows, columns), panels, strict=True
        ):
            image = axes.imshow(maps[name], colours, vmin=low, vmax=high, origin="lower", extent=extent, aspect="auto")
            axes.set(title=title, xlabel="Longitude (°E)", ylabel="Latitude (°N)", facecolor=RULE, box_aspect=shape)
            axes.grid(False)
            draw_basemap(axes)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(4))
            canvas.colorbar(image, ax=axes, location="bottom", label=label, pad=0.03, aspect=28)
        buffer = io.BytesIO()
        canvas.savefig(buffer, format="png", dpi=160)
    return buffer.getvalue()
