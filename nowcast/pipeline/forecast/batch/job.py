"""Forecasts for many init times, written to one store."""

import errno
import json
import os
import tempfile
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from nowcast.core.device import choose_device
from nowcast.core.errors import CannotForecast, NowcastError, warn
from nowcast.core.executor import check_workers, gpus_on_offer, open_executor
from nowcast.core.limits import check_worker_memory, machine_memory
from nowcast.core.options import gather
from nowcast.core.progress import log, track
from nowcast.core.quantiles import Quantiles
from nowcast.core.times import show_time
from nowcast.io.fields.dataset import FieldOptions
from nowcast.io.files.output import local_path, resumable_output
from nowcast.io.forecast.store import open_forecast
from nowcast.io.forecast.writer import PIECES, ForecastWriter
from nowcast.models.registry import Model
from nowcast.pipeline.forecast.area import AreaOptions
from nowcast.pipeline.forecast.batch.description import describe_job
from nowcast.pipeline.forecast.batch.fields import open_readable
from nowcast.pipeline.forecast.batch.runs import forecast_on_workers
from nowcast.pipeline.forecast.batch.times import check_choice, check_step, listed_times, wanted_times
from nowcast.pipeline.forecast.batch.worker import (
    Outcome,
    Worker,
    forecast_all,
    one_thread,
    recorded_warnings,
    worker_recipe,
)
from nowcast.pipeline.forecast.forecaster import Forecaster
from nowcast.pipeline.forecast.options import ForecastOptions, Setup
from nowcast.pipeline.forecast.selection import Variables

_REASONS_IN_ERROR = 10
_FEWEST_TIMES_PER_GPU = 16  # A worker takes seconds to start, which fewer would not repay.


def forecast_batch(
    fields: Any,
    out: str | os.PathLike[str],
    model: Model = "solarsteps",
    *,
    times: Any = None,
    start: Any = None,
    end: Any = None,
    every: Any = None,
    schedule: str | None = None,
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
    readings_delay: str = "0min",
    nwp: Any = None,
    nwp_means: str | None = None,
    variables: Variables | None = None,
    quantiles: Quantiles | None = None,
    keep_bbox: Sequence[float] | None = None,
    keep_coarsen: int = 1,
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
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    pack: bool = False,
) -> xr.Dataset:
    """Forecast from many init times into one Zarr store.

    Without ``times``, a range or a schedule, the newest frame is the one init time. Times are UTC unless they have an
    offset.

    Args:
        fields: What :func:`nowcast.open_fields` returns or takes.
        out: The store to write: a path or a URL.
        model: A built-in or installed model's name, a trained model's folder, ``package.module:Class``, or an
            instance of a :class:`nowcast.models.Nowcaster`.
        times: An init time, a list of them, or a file with one a line.
        start: The first init time of a range. By default the archive's first frame.
        end: The last, which is included. By default the archive's last frame.
        every: The spacing of the range, such as ``1h``. By default every frame.
        schedule: Keep only some of those times, or of all frames, by the sun at the grid's centre. ``daylight`` keeps
            those with the sun up. ``paper`` keeps those whose first lead time is a full hour from 1 h after sunrise to
            3 h before sunset (Lanzilao and Meyer 2026, section 4), and takes no ``every``.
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
        readings: The stations' meter readings, which correct the power: a file, folder, glob or DataFrame.
        readings_format: What their table leaves open, such as ``timezone=Europe/Zurich,units=W,label=end``; also
            ``date_order``, ``decimal``, ``column`` and ``time_column``. By default as ``power`` was fitted.
        readings_delay: How long a reading takes to arrive. Those that ended later before the init time are not used.
        nwp: The path of a weather model's runs, for ``ifs-ens``, ``blend`` and models made from them.
        nwp_means: What the runs' means in W m-2 cover, if that cannot be found: ``step``, ``6h`` or ``run``.
        variables: Keep only these. ``fields`` stands for all on the grid, and ``stations`` for all of stations, zones
            and the fleet.
        quantiles: Levels such as ``[0.1, 0.5, 0.9]``, which put a ``quantile`` dimension in place of ``member``. A
            total's quantiles are those of the members' totals.
        keep_bbox: West, south, east and north in degrees. The model runs on the whole grid, and stations are read from
            it, but the fields keep only the pixels whose centres lie inside.
        keep_coarsen: Keep each member's means over blocks of this many pixels a side, counted from the south-west
            corner of what is kept. Quantiles are those of the means.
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
        workers: How many single-threaded processes share the work. By default this process does it, or one
            for each GPU if there are several.
        scheduler: The address of a Dask cluster to do it instead.
        resume: Finish a job that was stopped, if its settings and inputs are the same.
        overwrite: Replace ``out`` if it exists.
        pack: Store ``ghi`` to the nearest W m-2 and ``clearsky_index`` to the nearest 0.001, in far less room.

    Returns:
        The store, opened lazily. A time that cannot be forecast is left out, and listed with its reason in the
        attribute ``skipped``; it is an error if none is left. A batch of several times also goes on past files that
        cannot be opened, and lists them in the attribute ``unreadable``.

    Example:
        ```python
        fields = nowcast.synthetic_fields()
        store = nowcast.forecast_batch(fields, "f.zarr", start="2026-06-21T09:00Z", end="2026-06-21T12:00Z", every="1h")
        ```
    """
    options, reading = gather(ForecastOptions, locals()), gather(FieldOptions, locals())
    area = gather(AreaOptions, locals())
    check_workers(workers, scheduler)
    in_range = check_choice(times, start, end, every, schedule)
    given = [] if times is None else listed_times(times)
    source = list(fields) if isinstance(fields, Iterator) else fields
    here = scheduler is None and (workers or 1) == 1
    if scheduler is None:  # A cluster may have GPUs that this machine lacks.
        choose_device(options.device)
    setup = Setup(options if here else replace(options, device="cpu"), area)
    opened, unreadable = open_readable(source, reading, strict=not in_range and len(given) < 2)
    forecaster = Forecaster(setup, opened, nwp)
    if given or in_range:
        wanted = wanted_times(forecaster.fields, given or None, start, end, every, schedule)
    else:
        wanted = [forecaster.newest()]
    forecaster = forecaster.suited_to(wanted)
    check_step(schedule, wanted, forecaster.step)
    skipped = _known_to_fail(forecaster, wanted)
    planned = [time for time in wanted if time not in skipped]
    if not planned:
        raise CannotForecast(_why_none(skipped))
    if workers is not None and workers > 1:
        workers = min(workers, len(planned))
        check_worker_memory(workers, forecaster.peak_bytes)

    tell = partial(_warn_once, set())
    with recorded_warnings() as caught:
        job = describe_job(forecaster, source, wanted, options, reading, out, pack)
    tell(caught)
    inputs = [source, dem, times, stations, power, horizon, model, nwp, readings]
    with (
        _stops_explained(out),
        _readings_loaded(forecaster, planned, None if scheduler is None else out),
        resumable_output(out, job, resume=resume, overwrite=overwrite, keep=PIECES, inputs=inputs) as folder,
    ):
        writer = ForecastWriter(folder, planned, pack)
        if len(planned) > 1:
            log.info("%s", forecaster.describe_size(len(planned)))
        missing = writer.missing()
        if len(missing) < len(planned):
            log.info("Resuming: %d of %d init times are done.", len(planned) - len(missing), len(planned))
        build = None if here else worker_recipe(forecaster, options.device, writer)
        if missing:
            with closing(_outcomes(forecaster, writer, missing, build, workers, scheduler)) as outcomes:
                for outcome in track(outcomes, "Forecasting", len(missing)):
                    tell(outcome.warnings)
                    if outcome.reason is not None:
                        skipped[outcome.time] = outcome.reason
        if len(skipped) == len(wanted):
            raise CannotForecast(_why_none(skipped))
        writer.finish(skipped, **({"unreadable": unreadable} if unreadable else {}))

    store = open_forecast(out)
    _tell_what_is_missing(store, len(wanted), out)
    return store


def _outcomes(
    forecaster: Forecaster,
    writer: ForecastWriter,
    times: list[pd.Timestamp],
    build: Callable[[], Worker] | None,
    workers: int | None,
    scheduler: str | None,
) -> Generator[Outcome, None, None]:
    """Forecast and store ``times``: on the workers that ``build`` sets up, or else as suits this machine best."""
    device, room = forecaster.setup.options.device, machine_memory() // forecaster.peak_bytes
    if build is None and workers is None:
        gpus = min(gpus_on_offer(device), len(times) // _FEWEST_TIMES_PER_GPU, room)
        if gpus > 1:
            with suppress(NowcastError):  # A model that cannot be sent to workers stays here.
                build, workers = worker_recipe(forecaster, device, writer), gpus
                log.info("Using %d GPUs, with a worker each.", gpus)
    if build is None:
        with one_thread() if workers == 1 else nullcontext():
            yield from forecast_all(Worker(forecaster, writer), times, overlap=workers is None and room > 1)
        return
    with open_executor(workers, scheduler) as executor:
        yield from forecast_on_workers(executor, times, build, workers)


def _tell_what_is_missing(store: xr.Dataset, wanted: int, out: object) -> None:
    skipped, unreadable = (json.loads(store.attrs.get(name, "{}")) for name in ("skipped", "unreadable"))
    for time, reason in skipped.items():
        log.info("Skipped %s: %s", time, reason)
    if skipped:
        warn(f"{len(skipped)} of {wanted} times were skipped; the attribute 'skipped' of {out} says why.")
    if unreadable:
        warn(f"{len(unreadable)} of the files could not be opened; the attribute 'unreadable' of {out} lists them.")


def _known_to_fail(forecaster: Forecaster, wanted: list[pd.Timestamp]) -> dict[pd.Timestamp, str]:
    skipped = {}
    for time in wanted:
        try:
            forecaster.check(time)
        except CannotForecast as reason:
            skipped[time] = str(reason)
    return skipped


@contextmanager
def _readings_loaded(
    forecaster: Forecaster, times: list[pd.Timestamp], beside: str | os.PathLike[str] | None
) -> Iterator[None]:
    """Through a scratch folder. A cluster's workers are only known to see the place ``beside`` the store."""
    if forecaster.setup.options.readings is None:
        yield
        return
    place = None if beside is None else next(filter(os.path.isdir, local_path(beside).parents))
    with tempfile.TemporaryDirectory(prefix=".readings-", dir=place) as scratch:
        forecaster.load_readings(times, scratch)
        yield


def _warn_once(given: set[str], caught: Iterable[Warning]) -> None:
    for warning in caught:
        if str(warning) not in given:
            given.add(str(warning))
            warnings.warn(warning, stacklevel=3)


@contextmanager
def _stops_explained(out: object) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        log.info("Stopped. The finished init times are kept: run the same command with --resume.")
        raise
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise NowcastError(
            f"Cannot write {out}: {os.strerror(error.errno)}. The finished init times are kept. Make room, then run "
            "the same command with --resume."
        ) from None


def _why_none(skipped: dict[pd.Timestamp, str]) -> str:
    if len(set(skipped.values())) == 1:
        return next(iter(skipped.values()))
    lines = [f"{show_time(time)}: {reason}" for time, reason in sorted(skipped.items())[:_REASONS_IN_ERROR]]
    if len(skipped) > len(lines):
        lines.append(f"and {len(skipped) - len(lines)} more.")
    return "\n  ".join([f"None of the {len(skipped)} times can be forecast.", *lines])
