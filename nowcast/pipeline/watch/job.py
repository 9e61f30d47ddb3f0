"""Unattended operation: a forecast for each frame that arrives."""

import math
import os
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from nowcast.core.errors import NowcastError
from nowcast.core.limits import whole_number
from nowcast.core.options import gather
from nowcast.core.progress import log
from nowcast.core.quantiles import Quantiles
from nowcast.io.fields.dataset import FieldOptions
from nowcast.io.forecast.publish import open_outbox
from nowcast.io.inbox import FieldInbox
from nowcast.models.registry import Model
from nowcast.pipeline.forecast.options import ForecastOptions
from nowcast.pipeline.forecast.selection import Variables
from nowcast.pipeline.watch.feed import running, sleep
from nowcast.pipeline.watch.providers import FrameFeed, RunFeed
from nowcast.pipeline.watch.watcher import Watcher

_SPARE_FRAMES = 24  # Held beyond those to forecast: their context, even when --cadence thins them.


def watch(
    fields: Any,
    out: str | os.PathLike[str],
    model: Model = "solarsteps",
    *,
    steps: int = 8,
    members: int = 10,
    seed: int = 0,
    device: str = "auto",
    stations: Any = None,
    columns: str | Mapping[str, str] | None = None,
    power: str | os.PathLike[str] | None = None,
    horizon: Any = None,
    conversion_error: bool = True,
    readings: Any = None,
    readings_format: str | Mapping[str, str] | None = None,
    nwp: Any = None,
    nwp_means: str | None = None,
    variables: Variables | None = None,
    quantiles: Quantiles | None = None,
    settings: Mapping[str, Any] | None = None,
    variable: str | None = None,
    units: str | None = None,
    label: str | None = None,
    clear_sky: str = "auto",
    dem: str | os.PathLike[str] | None = None,
    bbox: Sequence[float] | None = None,
    coarsen: int = 1,
    cadence: str | None = None,
    scan_delay: str = "auto",
    resolution: float | None = None,
    source: str | None = None,
    url: str | None = None,
    keep_frames: str = "2d",
    nwp_source: str | None = None,
    nwp_url: str | None = None,
    keep_runs: int = 4,
    poll: float = 5.0,
    keep: int = 96,
    once: bool = False,
    stop: threading.Event | None = None,
    pack: bool = False,
) -> dict[str, Any]:
    """Forecast each frame as it arrives, and publish the newest forecast.

    Args:
        fields: A folder, glob, growing file or archive, or a list of those. With ``source``, the archive to fill.
        out: The folder to publish to. ``out/latest`` links to the newest issue, which holds ``forecast.zarr`` and,
            with stations, ``quantiles.csv``.
        model: A built-in or installed model's name, a trained model's folder, ``package.module:Class``, or an
            instance of a :class:`nowcast.models.Nowcaster`.
        steps: How many lead times, one frame apart.
        members: The size of the ensemble. A deterministic model gives one.
        seed: The same seed gives the same members.
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        stations: A table of stations, or its path.
        columns: Its columns, where the header does not tell, with any unit: ``station=ss_id,capacity=size:W``.
        power: A folder from :func:`nowcast.power.fit`. Its models give the power, with their own error in the
            members, and its stations are the default.
        horizon: The file that ``nowcast horizon`` wrote, or its Dataset, to shade the stations on the pvlib chain.
        conversion_error: Whether an ensemble's power carries the error of converting irradiance to power.
        readings: The stations' meter readings, which correct the power: a growing file, a folder or a glob.
        readings_format: What their table leaves open, such as ``timezone=Europe/Zurich,units=W,label=end``; also
            ``date_order``, ``decimal``, ``column`` and ``time_column``. By default as ``power`` was fitted.
        nwp: The path of a weather model's runs, for ``ifs-ens``, ``blend`` and models made from them.
        nwp_means: What the runs' means in W m-2 cover, if that cannot be found: ``step``, ``6h`` or ``run``.
        variables: Keep only these. ``fields`` stands for all on the grid, and ``stations`` for all of stations, zones
            and the fleet.
        quantiles: Levels such as ``[0.1, 0.5, 0.9]``, which put a ``quantile`` dimension in place of ``member``. A
            total's quantiles are those of the members' totals.
        settings: The model's settings, by name.
        variable: The irradiance or index variable, if neither its CF attributes nor its name tell.
        units: Its units, in place of the file's: ``W m-2``, ``kW m-2``, or ``1`` or ``%`` for an index.
        label: What a stamp marks: ``instant``, ``start`` or ``end``. By default the time bounds tell, else instant.
        clear_sky: ``auto`` (the file's own, else simplified Solis), ``solis`` or ``ineichen``.
        dem: A GeoTIFF or NetCDF elevation model, in place of pvlib's altitude table.
        bbox: West, south, east and north in degrees. Pixels whose centres lie inside are kept.
        coarsen: Average blocks of this many pixels a side, counted from the south-west corner.
        cadence: The time between frames, such as ``15min``. Frames off that beat are passed over. By default the
            stamps tell.
        scan_delay: How long after its stamp a pixel was seen, such as ``11min``. ``auto`` knows the common products.
        resolution: Regrid to pixels of this many degrees. By default a regular grid is kept, and any other is
            regridded at its own resolution over the box.
        source: Fetch frames from this provider into ``fields``: ``dwd``, ``goes-east``, ``goes-west`` or ``jaxa``.
        url: A mirror, in place of that provider's root.
        keep_frames: How long the frames that a watcher fetched stay in the archive, such as ``2d``, or ``all``.
        nwp_source: Fetch runs from this provider into the folder ``nwp``: ``ecmwf``.
        nwp_url: A mirror, in place of that provider's root.
        keep_runs: How many of the runs that a watcher fetched stay in that folder.
        poll: Seconds between looks at ``fields``.
        keep: How many init times' issues stay in ``out/forecasts``.
        once: Publish what is due, then return.
        stop: An event that ends the watch when it is set.
        pack: Store ``ghi`` to the nearest W m-2 and ``clearsky_index`` to the nearest 0.001, in far less room.

    Returns:
        The last status, as ``out/status.json`` holds it for monitoring.

    Example:
        ```python
        nowcast.synthetic_fields().sel(time=slice("2026-06-21T09:00", "2026-06-21T10:00")).to_netcdf("frames.nc")
        status = nowcast.watch("frames.nc", "live", once=True)
        ```
    """
    options, reading = gather(ForecastOptions, locals() | {"readings_delay": "0min"}), gather(FieldOptions, locals())
    keep = whole_number("keep", keep, 1)
    if not isinstance(poll, Real) or not 0 < poll < math.inf:
        raise NowcastError(f"--poll is {poll!r}. Give a number of seconds above 0.")
    stopped = (stop or threading.Event()).is_set
    stored = reading if source is None else replace(reading, resolution=None)  # Fetching has regridded them.
    inbox = FieldInbox(fields, keep + _SPARE_FRAMES, stored, fetched=source is not None)
    _check_apart(inbox.items, out)
    for flag, address, provider in (("", url, source), ("nwp-", nwp_url, nwp_source)):
        if address is not None and provider is None:
            raise NowcastError(f"--{flag}url is a provider's address. Name the provider with --{flag}source.")
    frames = None if source is None else FrameFeed(source, inbox.items, reading, url, keep_frames, once)
    runs = None if nwp_source is None else RunFeed(nwp_source, options, inbox, reading.bbox, nwp_url, keep_runs)
    watcher = Watcher(inbox, options, keep, stopped, frames, runs, pack)
    with open_outbox(out) as outbox, running(watcher.feeds, stopped, once):
        log.info("Watching %s, and publishing to %s.", inbox.name, out)
        try:
            while not stopped():
                asked = [feed.asked for feed in watcher.feeds]
                watcher.cycle(outbox, once=once)
                if once and all(asked):
                    break
                sleep(poll, partial(_has_news, watcher, asked))
        finally:
            status = watcher.report(outbox, "stopped")
    if once and status["error"] and not status["latest"]:
        raise NowcastError(status["error"])
    return status


def _has_news(watcher: Watcher, asked: list[Any]) -> bool:
    """A download that ends does not wait for the next look."""
    return watcher.stopped() or asked != [feed.asked for feed in watcher.feeds]


def _check_apart(sources: list[Any], out: str | os.PathLike[str]) -> None:
    for source in sources:
        if Path(out).expanduser().resolve().is_relative_to(Path(source).expanduser().resolve()):
            raise NowcastError(f"{out} lies in {source}, so forecasts would be taken for frames. Choose another --out.")
