"""A study as a list of calls of the public functions, in order."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError
from nowcast.io.fields import open_fields
from nowcast.io.files.fingerprint import fields_fingerprint, fingerprint
from nowcast.io.forecast.store import open_forecast
from nowcast.io.tables.naming import ColumnNames
from nowcast.io.tables.stations import read_stations
from nowcast.models.registry import import_typed, is_named, load_model
from nowcast.pipeline.evaluate.job import evaluate
from nowcast.pipeline.fields.ingest import ingest
from nowcast.pipeline.forecast.batch.job import forecast_batch
from nowcast.pipeline.forecast.batch.times import wanted_times
from nowcast.pipeline.learn.train import train
from nowcast.pipeline.power.fit import fit
from nowcast.pipeline.power.horizon import horizon
from nowcast.pipeline.study.design import Data, Design, Entrant, given
from nowcast.training.dotted import merged
from nowcast.training.recipes import parse_recipe, read_configuration

_FILE_KEYS = ("dem", "nwp", "stations", "production", "readings")


@dataclass(frozen=True)
class Step:
    """``function(**arguments, out=out)``. An argument that is a ``Path`` is the output of an earlier step."""

    name: str
    section: str  # Of the study's file.
    function: Callable[..., Any]
    out: Path
    arguments: dict[str, Any]

    @property
    def needs(self) -> set[Path]:
        return set(_outputs_in(self.arguments))

    def digest(self, earlier: Mapping[Path, str]) -> str:
        """It changes with an argument, a file of the user's that the step reads, or an ``earlier`` output's digest."""
        arguments = self.arguments
        files = [arguments[key] for key in _FILE_KEYS if key in arguments]
        files += [model for model in [arguments.get("model")] if isinstance(model, str) and not is_named(model)]
        state = [fingerprint(file, self.out) for file in files]
        state += [fields_fingerprint(arguments["source"], self.out)] if "source" in arguments else []
        text = json.dumps([arguments, state], default=lambda value: earlier.get(value) or str(value), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


@dataclass
class Plan:
    steps: list[Step] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # Each part's reason.
    fields: dict[Path, xr.Dataset] = field(
        default_factory=dict
    )  # What each archive will hold, opened from its sources.
    stations: pd.DataFrame = field(default_factory=pd.DataFrame)

    def digests(self) -> dict[str, str]:
        found: dict[Path, str] = {}
        for step in self.steps:
            found[step.out] = step.digest(found)
        return {step.name: found[step.out] for step in self.steps}

    def add(self, name: str, section: str, function: Callable[..., Any], out: Path, /, **arguments: Any) -> Path:
        self.steps.append(Step(name, section, function, out, {k: v for k, v in arguments.items() if v is not None}))
        return out

    def add_archive(self, name: str, out: Path, source: Any, **reading: Any) -> Path:
        self.fields[out] = open_fields(source, **reading)
        return self.add(name, "ingest", ingest, out, source=source, **reading)


def plan_study(design: Design, data: Data, folder: Path) -> Plan:
    plan, reading = Plan(), given(design.ingest) | {"dem": data.dem}
    archive = plan.add_archive("ingest", folder / "fields.zarr", data.fields, **reading)
    power = _plan_power(plan, design, data, folder, archive)
    times = wanted_times(plan.fields[archive], **design.time_options())
    runs = {"nwp": data.nwp, "nwp_means": data.nwp_means}
    models: dict[str, dict[str, Any]] = {}
    for name, entrant in design.models.items():
        if entrant is None:
            continue
        recipe = _recipe(name, entrant)
        nwp = runs if (recipe["needs_nwp"] if recipe else _needs_nwp(entrant)) else {}
        if nwp and data.nwp is None:
            plan.left_out[name] = "It needs a weather model's runs, and data.nwp is not given."
            continue
        model: Any = entrant.model
        if recipe:
            learned_from = archive if nwp or not data.training_fields else folder / "training-fields.zarr"
            if learned_from not in plan.fields:
                its_reading = reading | given(design.ingest_training)
                plan.add_archive("ingest training fields", learned_from, data.training_fields, **its_reading)
            training = {
                "conf": entrant.train,
                "settings": recipe["settings"],
                "data": learned_from,
                "seed": design.seed,
            }
            model = plan.add(f"train {name}", f"models.{name}", train, folder / "models" / name, **training, **nwp)
        models[name] = {"model": model, "settings": entrant.settings, **nwp, **design.forecast_options(entrant)}
    if not models:
        raise NowcastError("No model is left to compare. List some under 'models', or give data.nwp for those there.")

    kept = [plan.fields[archive].attrs["quantity"], *(["power"] if power else [])]
    shared = {"fields": archive, "times": times, "power": power, "variables": kept, "seed": design.seed}
    stores = {
        name: plan.add(
            f"forecast {name}", "forecast", forecast_batch, folder / "forecasts" / f"{name}.zarr", **shared | own
        )
        for name, own in models.items()
    }
    meters = {"production": data.production, "stations": data.stations, **design.table_options()} if power else {}
    options = {"common_grid": True} | given(design.evaluate) | meters
    if (reference := options.get("reference")) and reference not in stores:
        raise NowcastError(
            f"evaluate.reference is {reference!r}, which is not compared. Choose from {', '.join(stores)}."
        )
    plan.add("evaluate", "evaluate", evaluate_by_name, folder / "scores", stores=stores, truth=archive, **options)
    return plan


def evaluate_by_name(
    stores: Mapping[str, Path], workers: int | None, scheduler: str | None, device: str, **options: Any
) -> None:
    """A trained model's forecasts would go by the path of its folder."""
    forecasts = [open_forecast(store).assign_attrs(model=name) for name, store in stores.items()]
    evaluate(forecasts, workers=workers, scheduler=scheduler, device=device, **options)


def _plan_power(plan: Plan, design: Design, data: Data, folder: Path, archive: Path) -> Path | None:
    if missing := [f"data.{key}" for key in ("stations", "production") if getattr(data, key) is None]:
        plan.left_out["Power"] = f"It needs stations and their meters, and there is no {' and no '.join(missing)}."
        return None
    options, horizons = given(design.power), None
    plan.stations = read_stations(str(data.stations), ColumnNames.parse(options.get("columns")).allowing("station"))
    if data.dem is None:
        plan.left_out["Horizons"] = "They need an elevation model, and data.dem is not given."
    else:
        terrain = {"stations": data.stations, "dem": data.dem, "columns": options.get("columns")}
        horizons = plan.add("horizons", "horizon", horizon, folder / "horizons.nc", **terrain, **given(design.horizon))
    inputs = {"stations": data.stations, "production": data.production, "irradiance": archive, "horizon": horizons}
    return plan.add("fit power", "power", fit, folder / "power", **inputs, seed=design.seed, **options)


def _recipe(name: str, entrant: Entrant) -> dict[str, Any] | None:
    """With every setting written out, so that an edit of the training's own file counts as a change."""
    if entrant.train is None:
        return None
    settings = merged(read_configuration(entrant.train, entrant.training), entrant.training)
    return {"settings": settings, "needs_nwp": parse_recipe(settings, f"The training of {name}").needs_nwp}


def _needs_nwp(entrant: Entrant) -> bool:
    import_typed(str(entrant.model), entrant.settings)
    return load_model(str(entrant.model), entrant.settings).nwp_use is not None


def _outputs_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Mapping):
        for item in value.values():
            yield from _outputs_in(item)
    elif isinstance(value, Path):
        yield value
