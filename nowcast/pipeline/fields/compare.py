"""How two satellite products differ."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError, warn
from nowcast.core.grid import Grid
from nowcast.core.names import ATTRS
from nowcast.core.progress import track
from nowcast.core.regrid import Regridder, common_grid
from nowcast.core.times import show_time
from nowcast.io.fields import open_fields
from nowcast.io.fields.axes import crop
from nowcast.io.fields.dataset import checked_box, coordinates
from nowcast.io.files.output import atomic_output
from nowcast.pipeline.fields.pairing import Mix, Pairing, Timeline, pair_times
from nowcast.solar.clearsky import DAYLIGHT_CLEAR_SKY, clear_sky

_FORMAT = {"format": "solar-nowcast comparison", "format_version": 1}
_PIXELS_AT_ONCE = 2**20
_LONG_NAMES = {
    "mad": "mean absolute difference",
    "mbd": "mean bias difference, first minus second",
    "first": "mean of the first product",
    "second": "mean of the second product",
}


def compare(
    first: Any,
    second: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    spacing: float | None = None,
    bbox: Sequence[float] | None = None,
    dem: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Map how two products differ in daylight, on a common grid (Lanzilao and Meyer 2026, Appendix B).

    Args:
        first: One product: what :func:`nowcast.open_fields` returns or takes.
        second: The other product.
        out: A folder for ``report.html`` and ``maps.nc``.
        spacing: Of the common grid, in degrees. By default that of the coarser product.
        bbox: West, south, east and north in degrees.
        dem: An elevation model, in place of the finer product's altitude.
        overwrite: Replace ``out`` if it exists.

    Returns:
        On ``(lat, lon)``: the mean absolute difference ``mad``, the mean bias difference ``mbd`` (first minus second),
        the means ``first`` and ``second``, and the ``count`` of times behind them, with ``altitude`` in metres. Values
        are in W m-2, or in units of the clear-sky index if both products hold only that.

    Example:
        ```python
        maps = nowcast.compare(nowcast.synthetic_fields(seed=1), nowcast.synthetic_fields(seed=2))
        maps["mad"].mean()
        ```
    """
    output = nullcontext() if out is None else atomic_output(out, overwrite=overwrite, inputs=[first, second, dem])
    with output as folder:
        products = [open_fields(first), open_fields(second)]
        grid = _shared_grid(products, spacing, bbox)
        timelines = [Timeline.of(fields) for fields in products]
        pairing = pair_times(*timelines)
        if not pairing.frames:
            raise NowcastError(
                f"The products have no time in common: {timelines[0]}; {timelines[1]}. Give fields of the same period."
            )
        maps = _mean_maps(timelines, pairing, grid, _altitude(products, grid, dem))
        if folder is not None:
            from nowcast.report.compare import write_compare_page

            folder.mkdir()
            maps.to_netcdf(folder / "maps.nc", engine="h5netcdf")
            write_compare_page(folder / "report.html", maps)
    return maps


def _shared_grid(products: list[xr.Dataset], spacing: float | None, bbox: Sequence[float] | None) -> Grid:
    names = " and ".join(fields.attrs["source"] for fields in products)
    grids = [Grid.of(fields) for fields in products]
    finest = min((step for grid in grids for step in grid.spacing if np.isfinite(step)), default=0)
    if spacing is not None and not finest * 0.999 <= spacing < np.inf:
        raise NowcastError(f"--spacing {spacing:g} does not suit {names}. Give {finest:.4g} degrees or more.")
    try:
        grid = common_grid(grids, spacing)
    except NowcastError as error:
        raise NowcastError(f"Cannot compare {names}. {error}") from None
    return grid if bbox is None else crop(grid, checked_box(bbox), 1, f"the overlap of {names}")[0]


def _altitude(products: list[xr.Dataset], grid: Grid, dem: str | os.PathLike[str] | None) -> np.ndarray:
    if dem is not None:
        from nowcast.io.terrain.dem import mean_heights

        return mean_heights(dem, grid)
    finer = min(products, key=lambda fields: float(np.prod(Grid.of(fields).spacing)))
    return Regridder(Grid.of(finer), grid)(finer["altitude"].values)


def _variable(products: list[xr.Dataset]) -> str:
    indices = [fields.attrs["source"] for fields in products if fields.attrs["quantity"] != "ghi"]
    if len(indices) == 1:
        warn(f"{indices[0]} holds a clear-sky index, so the differences include the error of its clear sky.")
    return "clearsky_index" if len(indices) == 2 else "ghi"


def _reader(values: xr.DataArray, grid: Grid) -> Callable[[Mix], np.ndarray]:
    """Reads frames onto the common grid, a block at a time: a file's chunk often holds many small ones."""
    regrid = Regridder(Grid.of(values), grid)
    size = max(1, _PIXELS_AT_ONCE // (values.sizes["lat"] * values.sizes["lon"]))

    @lru_cache(maxsize=2)  # Neighbouring intervals share the frames at their ends.
    def block(number: int) -> np.ndarray:
        return values.variable[number * size : (number + 1) * size].values

    def read(mix: Mix) -> np.ndarray:
        frames = (weight * regrid(block(frame // size)[frame % size]) for frame, weight in mix.items())
        return sum(frames, np.full(grid.shape, 0 if mix else np.nan))

    return read


def _daylight(timeline: Timeline, frames: list[int], grid: Grid, altitude: np.ndarray) -> Iterator[np.ndarray]:
    """For each frame. By one clear-sky model, so that neither product's own decides, sampled once an hour."""
    hours = max(1, round(timeline.length / 3600))
    offsets = timeline.length * ((np.arange(hours) + 0.5) / hours - 0.5)
    size = max(1, _PIXELS_AT_ONCE // (hours * altitude.size))
    for start in range(0, len(frames), size):
        seconds = timeline.centres[frames[start : start + size], None] + offsets
        times = pd.to_datetime(seconds.ravel(), unit="s")
        clear = clear_sky(times, grid.lat[:, None], grid.lon[None, :], np.nan_to_num(altitude))
        yield from clear.reshape(-1, hours, *grid.shape).mean(axis=1) >= DAYLIGHT_CLEAR_SKY


def _mean_maps(timelines: list[Timeline], pairing: Pairing, grid: Grid, altitude: np.ndarray) -> xr.Dataset:
    products, slower = [timeline.fields for timeline in timelines], pairing.slower
    variable, names = _variable(products), [fields.attrs["source"] for fields in products]
    readers = [_reader(fields[variable], grid) for fields in products]
    sums, count, used = np.zeros((len(_LONG_NAMES), *grid.shape)), np.zeros(grid.shape, np.int32), []
    daylight = _daylight(slower, pairing.frames, grid, altitude)
    for frame, usable in zip(track(pairing.frames, "Comparing", len(pairing.frames)), daylight, strict=True):
        if not usable.any():
            continue
        mixes = (timeline.mix(slower.centres[frame], slower.length) for timeline in timelines)
        first, second = (read(mix) for read, mix in zip(readers, mixes, strict=True))
        difference = first - second
        usable &= np.isfinite(difference)
        if usable.any():
            sums += np.where(usable, [abs(difference), difference, first, second], 0)
            count += usable
            used.append(frame)
    if not used:
        raise NowcastError(
            f"Nothing to compare: at the times that {names[0]} and {names[1]} share, no pixel is observed by both in "
            "daylight. Give fields that overlap by day."
        )
    means = (sums / np.where(count, count, np.nan)).astype(np.float32)
    maps = {
        name: (("lat", "lon"), mean, {"long_name": long_name, "units": ATTRS[variable]["units"]})
        for (name, long_name), mean in zip(_LONG_NAMES.items(), means, strict=True)
    }
    maps["count"] = (("lat", "lon"), count, {"long_name": "times compared", "units": "1"})
    times = slower.fields.indexes["time"][used]
    attrs = {
        "first": names[0],
        "second": names[1],
        "times": len(times),
        "period": f"{show_time(times[0])} to {show_time(times[-1])}",
        "pairing": pairing.how,
    }
    return xr.Dataset(maps, coordinates(grid, altitude), attrs | _FORMAT)
