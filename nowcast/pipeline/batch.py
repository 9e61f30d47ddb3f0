"""Forecasts for many init times, written to one store."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import CannotForecast, NowcastError, warn
from nowcast.core.names import ATTRS
from nowcast.core.progress import log, track
from nowcast.core.times import show_duration, show_time, to_duration, to_utc
from nowcast.io.forecast_store import ForecastWriter, open_forecast
from nowcast.io.output import atomic_output
from nowcast.io.time_list import read_times
from nowcast.pipeline.forecast import Forecaster

_MOST_TIMES = 1_000_000
_REASONS_IN_ERROR = 10


def forecast_batch(
    fields: Any,
    out: str | os.PathLike[str],
    model: Any = "solarsteps",
    *,
    times: Any = None,
    start: Any = None,
    end: Any = None,
    every: Any = None,
    steps: int = 8,
    members: int = 10,
    seed: int = 0,
    device: str = "auto",
    stations: Any = None,
    power: str | os.PathLike[str] | None = None,
    nwp: Any = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Forecast from each init time, write the Zarr store ``out``, and return it, opened lazily.

    ``times`` is a time, a list of them or a file of them. Or give a range: ``start`` and ``end``, both included,
    default to the archive's ends, and ``every``, such as ``"1h"``, to every frame. With none of these, the newest
    frame is the one init time. Times are UTC unless they have an offset. The other arguments are those of
    :func:`nowcast.forecast`.

    A time that cannot be forecast is left out, and listed with its reason in the attribute ``skipped``. It is an error
    if none is left.
    """
    if times is not None and any(value is not None for value in (start, end, every)):
        raise NowcastError("Give a list of times (--time or --times) or a range (--start, --end, --every), not both.")
    listed = None if times is None else _listed_times(times)
    with atomic_output(out, overwrite=overwrite, inputs=[fields, times, stations, power, model, nwp]) as partial:
        forecaster = Forecaster(
            fields,
            model,
            steps=steps,
            members=members,
            seed=seed,
            device=device,
            stations=stations,
            power=power,
            nwp=nwp,
            settings=settings,
        )
        wanted = listed or _range_of_times(forecaster.fields.indexes["time"], start, end, every)
        skipped = _write_forecasts(forecaster, wanted, partial)
    for time, reason in sorted(skipped.items()):
        log.info("Skipped %s: %s", show_time(time), reason)
    if skipped:
        warn(f"{len(skipped)} of {len(wanted)} times were skipped; the attribute 'skipped' of {out} says why.")
    return open_forecast(out)


def _write_forecasts(forecaster: Forecaster, wanted: list[pd.Timestamp], path: Path) -> dict[pd.Timestamp, str]:
    """Fill a store, and return the times that are not in it, with reasons."""
    skipped = {}
    for time in wanted:
        try:
            forecaster.check(time)
        except CannotForecast as reason:
            skipped[time] = str(reason)
    planned = [time for time in wanted if time not in skipped]
    writer = ForecastWriter(path, planned)
    members = 0
    for time in track(planned, "Forecasting", len(planned)):
        try:
            result = forecaster(time)
            members = members or result.sizes["member"]
            writer.write(_fit_for_store(result, members))
            del result  # Or two forecasts would be in memory at once.
        except CannotForecast as reason:
            skipped[time] = str(reason)
    if len(skipped) == len(wanted):
        raise CannotForecast(_why_none(skipped))
    writer.finish(skipped)
    return skipped


def _fit_for_store(result: xr.Dataset, members: int) -> xr.Dataset:
    """NWP runs may differ in size, but a store has one number of members. And it holds times as CF numbers."""
    if (size := result.sizes["member"]) != members:
        raise CannotForecast(
            f"This time gives {size} members, but the first in the store has {members}. Give --members "
            f"{min(size, members)}, or NWP runs of one size."
        )
    if "nwp_run" not in result:
        return result
    seconds = (result["nwp_run"] - np.datetime64("1970-01-01", "ns")) / np.timedelta64(1, "s")
    return result.assign(nwp_run=seconds.assign_attrs(ATTRS["nwp_run"], units="seconds since 1970-01-01"))


def _why_none(skipped: dict[pd.Timestamp, str]) -> str:
    if len(skipped) == 1:
        return next(iter(skipped.values()))
    lines = [f"{show_time(time)}: {reason}" for time, reason in sorted(skipped.items())[:_REASONS_IN_ERROR]]
    if len(skipped) > len(lines):
        lines.append(f"and {len(skipped) - len(lines)} more.")
    return "\n  ".join([f"None of the {len(skipped)} times can be forecast.", *lines])


def _listed_times(times: Any) -> list[pd.Timestamp]:
    if isinstance(times, os.PathLike) or (isinstance(times, str) and Path(times).is_file()):
        times = read_times(Path(times))
    elif isinstance(times, xr.DataArray):
        times = times.values.ravel()
    elif isinstance(times, str) or not isinstance(times, Iterable):
        times = [times]
    stamps = sorted({to_utc(time) for time in times})
    if not stamps:
        raise NowcastError("The list of times is empty. Give at least one, or no list for the newest frame.")
    return stamps


def _range_of_times(frames: pd.DatetimeIndex, start: Any, end: Any, every: Any) -> list[pd.Timestamp]:
    if start is None and end is None and every is None:
        return [frames[-1]]
    first, last = frames[0] if start is None else to_utc(start), frames[-1] if end is None else to_utc(end)
    if start is not None and end is not None and first > last:
        raise NowcastError(f"--start {show_time(first)} is after --end {show_time(last)}. Swap them.")
    inside = frames[(frames >= first) & (frames <= last)]
    if inside.empty:
        raise NowcastError(
            f"No frame lies in the range asked for: the fields run from {show_time(frames[0])} to "
            f"{show_time(frames[-1])}. Change --start or --end."
        )
    if every is None:
        return list(inside)
    step = to_duration(every)
    if start is None:  # Prefer round times, such as full hours, if the archive has them.
        first = next(iter(inside[inside == inside.floor(step)]), first)
    if (last - first) // step >= _MOST_TIMES:
        raise NowcastError(
            f"Every {show_duration(step)} from {show_time(first)} to {show_time(last)} is over {_MOST_TIMES:,} "
            "times. Shorten the range, or lengthen --every."
        )
    return list(pd.date_range(first, last, freq=step, unit="ns"))
