"""Learning a calibration, or a blend, from past forecasts."""

import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError, warn
from nowcast.core.grid import Grid
from nowcast.core.progress import log, track
from nowcast.core.times import to_duration
from nowcast.io.fields import open_fields
from nowcast.io.forecast_store import ForecastSource, open_forecast_as_stored
from nowcast.io.model_folder import ModelInfo, read_info, write_model
from nowcast.io.output import atomic_output
from nowcast.models.blend import blindness
from nowcast.models.blend_fit import Sample, fit_blend, fit_calibration
from nowcast.models.blend_weights import Terms
from nowcast.models.calibration import Learned, Parent
from nowcast.models.registry import NOWCASTERS, load_model
from nowcast.verify.cases import Cases

_POINTS = 12_000  # For each lead time, which has six numbers to learn.
_MOST_TIMES = 1_000
_FEWEST_POINTS = 100
_FEW_DAYS = 5


class _Source(NamedTuple):
    """A store, and the model that made it."""

    name: str
    forecast: xr.Dataset
    model: str  # As load_model takes it.
    settings: dict[str, Any]
    nwp_use: str | None


def calibrate(
    forecasts: ForecastSource | Sequence[ForecastSource],
    truth: Any,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> Path:
    """Learn from past ``forecasts`` and the fields then observed, and write a model's folder to ``out``.

    One forecast gives a calibration of its model's bias and spread by lead time, member by member (Van Schaeybroeck
    and Vannitsem 2015). Two, a nowcast and an NWP forecast in either order, give a blend. ``truth`` is what
    :func:`nowcast.open_fields` returns or takes. The folder, which is returned, holds copies of trained parents.
    """
    given = [forecasts] if isinstance(forecasts, str | os.PathLike | xr.Dataset) else list(forecasts)
    if len(given) not in (1, 2):
        raise NowcastError(f"{len(given)} forecasts were given. Give one to calibrate it, or two to blend them.")
    fields = open_fields(truth)
    sources = _in_order([_open(source, position, fields) for position, source in enumerate(given, start=1)])
    folders = [source.model for source in sources if source.model not in NOWCASTERS]
    with atomic_output(out, overwrite=overwrite, inputs=[given, truth, fields, folders]) as folder:
        cases = Cases(
            {source.name: source.forecast for source in sources}, fields.assign_attrs(quantity="clearsky_index")
        )
        samples, times = _sample(cases)
        fits = [
            fit_blend(sample) if len(sources) == 2 else (fit_calibration(sample),)
            for sample in track(samples.values(), "Fitting lead times", len(samples))
        ]
        folder.mkdir()
        learned = Learned(
            parents=[_adopt(source, folder) for source in sources],
            hours=[lead / pd.Timedelta(hours=1) for lead in samples],
            terms=[
                dict(zip(Terms._fields, np.transpose(table).tolist(), strict=True)) for table in zip(*fits, strict=True)
            ],
        )
        info = ModelInfo(
            kind="blend" if len(sources) == 2 else "calibration",
            settings=learned.model_dump(mode="json"),
            cadence=fields.attrs["cadence"],
            grid_spacing=cases.grid.spacing,
            clear_sky=fields.attrs["clear_sky"],
            training_period=(times[0].isoformat(), (times[-1] + max(samples)).isoformat()),
            training={"init_times": len(times), "members": list(cases.sizes.values())},
        )
        write_model(folder, info, {})
    log.info("Learned a %s for %d lead times from %d forecasts.", info.kind, len(samples), len(times))
    if (days := times.normalize().nunique()) < _FEW_DAYS:
        warn(f"{out} learned from {days} day(s), and may mistake their weather for a bias. Give {_FEW_DAYS} or more.")
    if max(cases.sizes.values()) == 1:
        warn(f"{out} learned from single members, so it mends the bias and has no spread to mend.")
    return Path(out)


def _open(source: ForecastSource, position: int, fields: xr.Dataset) -> _Source:
    forecast = open_forecast_as_stored(source)
    name = forecast.encoding.get("source", f"Forecast {position}") if isinstance(source, xr.Dataset) else str(source)
    attrs, truth = forecast.attrs, fields.attrs["source"]
    model = str(attrs.get("model_folder", attrs.get("model")))
    try:
        settings = dict(json.loads(attrs["settings"]))
    except (KeyError, ValueError, TypeError):
        settings = None
    if settings is None or ("model_folder" not in attrs and model not in NOWCASTERS):
        raise NowcastError(
            f"{name} does not name a model and its settings that can be run again. Give a store written by "
            "`nowcast forecast`."
        )
    if "model_folder" in attrs:
        model = str(Path(model).expanduser().resolve())
        settings = _free_settings(name, attrs, model, settings)
    if attrs.get("clear_sky", fields.attrs["clear_sky"]) != fields.attrs["clear_sky"]:
        raise NowcastError(
            f"{name} was made with the clear sky {attrs['clear_sky']!r}, but {truth} is read with "
            f"{fields.attrs['clear_sky']!r}, so their indices differ. Give both the same --clear-sky."
        )
    if to_duration(attrs.get("cadence", fields.attrs["cadence"])) != to_duration(fields.attrs["cadence"]):
        raise NowcastError(
            f"{name} has steps of {attrs['cadence']}, but the frames of {truth} are {fields.attrs['cadence']} apart. "
            "Give --truth the fields that the forecast was made from."
        )
    if {"lat", "lon"} <= set(forecast.dims) and not Grid.of(forecast).matches(Grid.of(fields)):
        raise NowcastError(
            f"Different grids: {name} has {Grid.of(forecast)}, but {truth} has {Grid.of(fields)}. Give --truth the "
            "fields that the forecast was made from, with the same --bbox and --coarsen."
        )
    return _Source(name, forecast, model, settings, getattr(load_model(model, settings), "nwp_use", None))


def _free_settings(name: str, attrs: dict[str, Any], folder: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Those of a trained model's settings that its folder does not fix."""
    if not Path(folder).is_dir():
        raise NowcastError(
            f"{name} was made by the model in {attrs['model_folder']}, which is not there. Put it back, or run this "
            "from the folder where the forecast was made."
        )
    info = read_info(folder)
    if (info.kind, "/".join(info.training_period)) != (attrs.get("model"), attrs.get("training_period")):
        raise NowcastError(f"{folder} no longer holds the model that made {name}. Repeat the forecast.")
    return {key: value for key, value in settings.items() if key not in info.settings}


def _in_order(sources: list[_Source]) -> list[_Source]:
    """The nowcast, then the NWP."""
    ordered = sorted(sources, key=lambda source: source.nwp_use is not None)
    if len(ordered) == 2 and (ordered[0].nwp_use, ordered[1].nwp_use) != (None, "required"):
        found = " and ".join(f"{source.name} is from {source.forecast.attrs['model']}" for source in sources)
        raise NowcastError(
            f"A blend needs one satellite nowcast and one NWP forecast, but {found}. Give one of each, the second "
            "made with --model ifs-ens or a corrector."
        )
    return ordered


def _adopt(source: _Source, folder: Path) -> Parent:
    """Describe a parent, and copy every folder that it needs into ``folder``."""
    if source.model not in NOWCASTERS:
        copy = "nwp" if source.nwp_use == "required" else "nowcaster"
        _copy_model(source.model, folder / copy)
        return Parent(model=source.forecast.attrs["model"], folder=copy, settings=source.settings)
    named = ("nowcaster", "nwp_model") if source.model == "blend" else ()
    copies = {key: key for key in named if source.settings[key] not in NOWCASTERS}
    for key in copies:
        _copy_model(source.settings[key], folder / key)
    settings = {key: value for key, value in source.settings.items() if key not in copies}
    return Parent(model=source.model, settings=settings, setting_folders=copies)


def _copy_model(model: str, copy: Path) -> None:
    """Only what a forecast reads: no checkpoints, logs or other files that were left beside it."""
    original, info = Path(model).expanduser(), read_info(model)
    copy.mkdir()
    for file in ("model.json", *(f"{name}.safetensors" for name in info.checksums)):
        shutil.copyfile(original / file, copy / file)
    if info.kind in ("blend", "calibration"):
        for parent in Learned.model_validate(info.settings).parents:
            for inner in filter(None, (parent.folder, *parent.setting_folders.values())):
                _copy_model(str(original / inner), copy / inner)


def _sample(cases: Cases) -> tuple[dict[pd.Timedelta, Sample], pd.DatetimeIndex]:
    """Random daylight pixels by lead time, a number that no archive's size raises, and the init times they are from."""
    random, times = np.random.default_rng(0), cases.init_times
    if len(times) > _MOST_TIMES:  # At random, since every nth time could be the same hour of each day.
        times = times[np.sort(random.choice(len(times), _MOST_TIMES, replace=False))]
    quota, first = -(-_POINTS // len(times)), next(iter(cases.forecasts.values()))
    parts: dict[pd.Timedelta, list[Sample]] = {}
    for time in track(times, "Sampling forecasts", len(times)):
        for field in cases.fields(time):
            usable = np.flatnonzero(np.isfinite(field.observed))
            if not usable.size:
                continue
            at = np.unravel_index(random.choice(usable, min(quota, usable.size), replace=False), cases.grid.shape)
            members = [ensemble[:, at[0], at[1]] for ensemble in field.ensembles.values()]
            clear = cases.truth["ghi_clear"].sel(time=time + field.lead).to_numpy()[at]
            blind = np.zeros_like(clear)
            if len(members) == 2 and "quality" in first:
                flags = first["quality"].sel(init_time=time, lead_time=field.lead).transpose("lat", "lon").to_numpy()
                blind = blindness(flags, cases.grid)[at]
            second = members[1] if len(members) == 2 else members[0][:1]
            parts.setdefault(field.lead, []).append(Sample(members[0], second, field.observed[at], clear, blind))
    samples = {
        lead: Sample(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts[lead], strict=True)))
        for lead in sorted(parts)
        if sum(part.observed.size for part in parts[lead]) >= _FEWEST_POINTS
    }
    if not samples:
        raise NowcastError(
            f"{' and '.join(cases.forecasts)}: no lead time has {_FEWEST_POINTS} daylight pixels observed in "
            f"{cases.truth.attrs['source']}. Give more forecasts, made by day."
        )
    return samples, times
