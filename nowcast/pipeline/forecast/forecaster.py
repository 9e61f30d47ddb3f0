"""One forecast: fields to index, index to members, members to irradiance and power."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pvlib  # noqa: F401  Two threads of a forecast need it, and must not both start to import it.
import torch
import xarray as xr

from nowcast.core.device import choose_device
from nowcast.core.errors import CannotForecast, NowcastError
from nowcast.core.grid import Grid
from nowcast.core.limits import MOST_MEMBERS, MOST_STEPS, check_grid, check_memory, forecast_memory, whole_number
from nowcast.core.names import ATTRS, GRID_DIMS, QUALITY_DTYPE, Quality
from nowcast.core.quantiles import Quantiles
from nowcast.core.seeds import NoiseSource
from nowcast.core.threads import in_background, task_threads
from nowcast.core.times import to_duration, to_utc
from nowcast.io.fields import open_fields
from nowcast.io.forecast.store import FORMAT_ATTRS
from nowcast.io.nwp import open_nwp
from nowcast.models.base import Context, Nowcaster, Prediction
from nowcast.models.flags import carry_flags
from nowcast.models.registry import load_model
from nowcast.pipeline.forecast.clear_ahead import clear_sky_ahead
from nowcast.pipeline.forecast.context import FEWEST_FRAMES, blind_context, find_frames, read_context
from nowcast.pipeline.forecast.selection import Selection, Variables


def forecast(
    fields: Any,
    model: str = "solarsteps",
    time: Any = None,
    steps: int = 8,
    members: int = 10,
    seed: int = 0,
    device: str = "auto",
    *,
    stations: Any = None,
    power: str | os.PathLike[str] | None = None,
    nwp: Any = None,
    settings: Mapping[str, Any] | None = None,
    variables: Variables | None = None,
    quantiles: Quantiles | None = None,
) -> xr.Dataset:
    """Forecast ``steps`` frames ahead from the four frames up to ``time`` (UTC; the newest frame by default).

    ``fields`` is what :func:`nowcast.open_fields` returns or takes, and ``settings`` are the model's. The result
    holds ``ghi`` (W m-2) and ``clearsky_index`` on ``(init_time, lead_time, member, lat, lon)``, and ``quality``.
    With ``stations``, a table or its path, it adds ``station_ghi`` and, in kW, ``power``, ``zone_power`` and
    ``fleet_power``. ``power`` is a folder from :func:`nowcast.power.fit`: its models give the power, with their own
    error in the members, and its stations are the default. The chain is that of Lanzilao and Meyer (2026), section 4.

    ``nwp`` is the path of ECMWF ensemble runs, for ``ifs-ens``, ``blend`` and models made from them. The result then
    names the run that was used in ``nwp_run``.

    ``variables`` keeps only those named; ``"fields"`` stands for all on the grid, and ``"stations"`` for all of
    stations, zones and the fleet. ``quantiles``, such as ``[0.1, 0.5, 0.9]``, puts a ``quantile`` dimension in place of
    ``member``. A total's quantiles are those of the members' totals.
    """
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
        variables=variables,
        quantiles=quantiles,
    )
    return forecaster(forecaster.fields.indexes["time"][-1] if time is None else time)


class Forecaster:
    """Everything that the init times of a batch share, checked and loaded once."""

    def __init__(
        self,
        fields: Any,
        model: str,
        *,
        steps: int,
        members: int,
        seed: int,
        device: str,
        stations: Any = None,
        power: str | os.PathLike[str] | None = None,
        nwp: Any = None,
        settings: Mapping[str, Any] | None = None,
        variables: Variables | None = None,
        quantiles: Quantiles | None = None,
    ) -> None:
        self.steps = whole_number("steps", steps, 1, MOST_STEPS)
        self.members = whole_number("members", members, 1, MOST_MEMBERS)
        self.seed = whole_number("seed", seed, 0)
        self.device = choose_device(str(device))
        self.model = load_model(str(model), settings)
        self.needs_frames = getattr(self.model, "needs_frames", True)
        self.reads_frames = self.needs_frames or getattr(self.model, "reads_frames", False)
        check_nwp_use(str(model), self.model, given=nwp is not None)
        self.nwp = None if nwp is None else open_nwp(nwp)
        self.fields = open_fields(fields)
        self.grid, source = Grid.of(self.fields), self.fields.attrs["source"]
        if self.needs_frames and (frames := self.fields.sizes["time"]) < FEWEST_FRAMES:
            raise NowcastError(
                f"{source}: too few frames. It has {frames} and a forecast needs {FEWEST_FRAMES}; give the files "
                "before it too."
            )
        if "cadence" not in self.fields.attrs:
            raise NowcastError(f"{source} has one frame, which does not tell the forecast's step. Give two or more.")
        if min(self.grid.shape) < 2:
            raise NowcastError(f"{source}: the grid has {self.grid}. A forecast needs 2 x 2; choose a larger area.")
        check_grid(self.grid.shape, source)
        self.pixels = self.grid.lat.size * self.grid.lon.size
        self.step = to_duration(self.fields.attrs["cadence"])
        self.fleet = None
        if stations is not None or power is not None:
            from nowcast.io.tables.stations import read_stations
            from nowcast.power.fleet import Fleet

            self.fleet = Fleet(None if stations is None else read_stations(stations), self.grid, power)
        places = self._count_places()
        self.selection = Selection(variables, quantiles, places)
        sites = places["station"] * self.selection.wants("stations")
        levels = len(self.selection.levels or ()) * self.selection.wants("fields")
        check_memory(self.grid.shape, self.steps, self._most_members(), sites, levels)
        self.peak_bytes = forecast_memory(self.pixels, self.steps, self._most_members(), sites, levels)
        self.attrs = {
            **FORMAT_ATTRS,
            "model": str(model),
            "settings": self.model.model_dump_json(),
            "seed": self.seed,
            **{name: self.fields.attrs[name] for name in ("cadence", "label", "clear_sky", "quantity")},
        }
        if check := getattr(self.model, "check", None):
            check(self.fields)
        self.attrs |= getattr(self.model, "attrs", {})

    def check(self, time: Any) -> None:
        """Raise ``CannotForecast`` if the stamps alone show that ``time`` cannot be forecast."""
        if self.needs_frames:
            find_frames(self.fields, to_utc(time), self.step)

    def describe_size(self, count: int) -> str:
        """The uncompressed size of ``count`` init times, and the flags that shrink it."""
        return self.selection.describe_size(count, self.steps, self._most_members())

    @torch.inference_mode()
    def __call__(self, time: Any) -> xr.Dataset:
        time = to_utc(time)
        leads = pd.timedelta_range(self.step, periods=self.steps, freq=self.step).as_unit("ns")
        ahead = in_background(partial(clear_sky_ahead, self.fields, time, leads), self.pixels)
        context = self._context(time)
        if self.nwp is not None:  # Other models need not wait for the clear sky.
            context = replace(context, nwp=self.nwp, clear=ahead())
        prediction = self._predict(context)
        index, quality, run = prediction.index.cpu().numpy(), _quality(context, prediction), prediction.nwp_run
        clear = ahead() if context.clear is None else context.clear
        del prediction, context  # Room for the irradiance.
        quality |= (clear == 0) * QUALITY_DTYPE(Quality.NIGHT)
        ghi = np.empty_like(index)
        with task_threads(self.pixels) as each:
            each(lambda lead: np.multiply(index[lead], clear[lead], out=ghi[lead]), range(self.steps))
        result = self._dataset(time, leads, ghi, index, quality)
        if self.nwp is not None:
            result["nwp_run"] = ("init_time", pd.DatetimeIndex([run]).as_unit("ns"), ATTRS["nwp_run"])
        if self.fleet and self.selection.wants("stations"):
            result = self.fleet.add_to(result)
        return self.selection.apply(result)

    def _predict(self, context: Context) -> Prediction:
        try:
            return self.model.predict(context, self.members, NoiseSource(self.seed, context.init_time), self.device)
        except torch.OutOfMemoryError:
            raise NowcastError(
                f"{self.device} ran out of memory for {self.grid}. Give fewer --members or --steps, shrink the grid "
                "with --bbox or --coarsen, or give --device cpu."
            ) from None

    def _most_members(self) -> int:
        return 1 if getattr(self.model, "deterministic", False) else self.members

    def _count_places(self) -> dict[str, int]:
        places = {"pixel": self.pixels, "station": 0, "zone": 0, "fleet": 0}
        if self.fleet:
            places["station"] = len(self.fleet.stations)
        if self.fleet and self.fleet.has_power:
            places |= {"zone": len(set(self.fleet.stations["zone"]) - {""}), "fleet": 1}
        return places

    def _context(self, time: pd.Timestamp) -> Context:
        arguments = self.fields, time, self.step, self.steps
        if self.needs_frames:
            return read_context(*arguments)
        if not self.reads_frames:
            return replace(blind_context(*arguments), flags=None)
        with suppress(CannotForecast):
            return read_context(*arguments)
        return blind_context(*arguments)

    def _dataset(
        self, time: pd.Timestamp, leads: pd.TimedeltaIndex, ghi: np.ndarray, index: np.ndarray, quality: np.ndarray
    ) -> xr.Dataset:
        variables = {
            "ghi": (GRID_DIMS, ghi[None]),
            "clearsky_index": (GRID_DIMS, index[None]),
            "quality": (("init_time", "lead_time", "lat", "lon"), quality[None]),
        }
        coords = {
            "init_time": ("init_time", pd.DatetimeIndex([time])),
            "lead_time": ("lead_time", leads),
            "member": ("member", np.arange(ghi.shape[1])),
            "lat": ("lat", self.grid.lat),
            "lon": ("lon", self.grid.lon),
            "valid_time": (("init_time", "lead_time"), (time + leads).to_numpy()[None]),
            "altitude": (("lat", "lon"), self.fields["altitude"].to_numpy()),
        }
        return xr.Dataset(
            {name: (*value, ATTRS[name]) for name, value in variables.items()},
            {name: (*value, ATTRS[name]) for name, value in coords.items()},
            self.attrs,
        )


def _quality(context: Context, prediction: Prediction) -> np.ndarray:
    flags = np.zeros(context.grid.shape, QUALITY_DTYPE) if context.flags is None else context.flags
    quality = carry_flags(flags, prediction.origin, context.steps)
    return quality if prediction.flags is None else quality | prediction.flags.astype(QUALITY_DTYPE)


def check_nwp_use(name: str, model: Nowcaster, *, given: bool) -> None:
    """Refuse a model and ``--nwp`` that do not go together."""
    use = getattr(model, "nwp_use", None)
    if use == "required" and not given:
        raise NowcastError(f"The model {name} needs NWP runs. Give --nwp PATH, with ECMWF's ssrd.")
    if use is None and given:
        raise NowcastError(f"The model {name} uses no NWP. Leave out --nwp, or give --model blend or ifs-ens.")
