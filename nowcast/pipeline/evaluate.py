"""Scores of one or several models against observed fields."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError, warn
from nowcast.core.grid import Grid
from nowcast.core.names import ATTRS
from nowcast.core.progress import track
from nowcast.io.csv_out import write_csv
from nowcast.io.fields import open_fields
from nowcast.io.fields.axes import crop
from nowcast.io.fields.dataset import checked_box
from nowcast.io.forecast_store import ForecastSource, open_forecast_as_stored
from nowcast.io.output import atomic_output
from nowcast.verify.cases import Cases
from nowcast.verify.sums import Sums, field_sums, scores_from


def evaluate(
    forecasts: ForecastSource | Sequence[ForecastSource],
    truth: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    bbox: tuple[float, float, float, float] | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Score forecasts, each a Dataset or the path of a store, and return a row for each.

    ``truth`` is what :func:`nowcast.open_fields` returns or takes. All models are scored on the same pixels: those
    observed in daylight, at the init and lead times that they share, inside ``bbox`` (west, south, east, north, in
    degrees) if one is given. With ``out``, a folder, the table is also written there as ``summary.csv``.

    ``crps``, ``rmse``, ``mae`` and ``mbe`` (forecast minus observed) are in W m-2, or in units of the clear-sky index
    if the truth holds only that. ``picp`` is the share of observations in the 5-95 % interval, to be read against
    ``ideal_picp``. ``spread_skill``, ``area_spread_skill`` and ``detail`` are 1 at best. The scores are those of
    Lanzilao and Meyer (2026), section 2.3, with the last three added.
    """
    sources: list[Any] = list(forecasts) if isinstance(forecasts, list | tuple) else [forecasts]
    if not sources:
        raise NowcastError("There is no forecast to evaluate. Give at least one.")
    output = nullcontext() if out is None else atomic_output(out, overwrite=overwrite, inputs=[sources, truth])
    with output as folder:
        opened = [open_forecast_as_stored(source) for source in sources]
        models = dict(zip(_model_names(opened), opened, strict=True))
        fields = open_fields(truth)
        if bbox is not None:
            fields = _inside(fields, bbox, fields.attrs["source"])
            models = {name: _inside(forecast, bbox, name) for name, forecast in models.items()}
        summary = _summarise(Cases(models, fields))
        if folder is not None:
            folder.mkdir()
            write_csv(summary, folder / "summary.csv", float_format="%.6g")
    return summary


def _model_names(forecasts: list[xr.Dataset]) -> list[str]:
    """The name of each one's model; where that is absent or not its own, of its store; else its place in the list."""
    stores = [Path(forecast.encoding.get("source", "forecast")).stem for forecast in forecasts]
    names = [str(forecast.attrs.get("model", store)) for forecast, store in zip(forecasts, stores, strict=True)]
    repeats = Counter(names)
    for place, (name, forecast) in enumerate(zip(list(names), forecasts, strict=True)):
        if repeats[name] > 1 and "source" in forecast.encoding and stores[place] != name:
            names[place] = f"{name} ({stores[place]})"
    if len(set(names)) < len(names):
        names = [f"{name} #{place}" for place, name in enumerate(names, start=1)]
    return names


def _inside(data: xr.Dataset, bbox: Sequence[float], name: str) -> xr.Dataset:
    if "lat" not in data.dims or "lon" not in data.dims:
        return data  # Refused, with the reason, when it is paired with the truth.
    grid, rows, columns = crop(Grid.of(data), checked_box(bbox), 1, name)
    return data.isel(lat=rows, lon=columns).assign_coords(lon=grid.lon)


def _summarise(cases: Cases) -> pd.DataFrame:
    totals = dict.fromkeys(cases.forecasts, Sums())
    scored = set()
    for init_time in track(cases.init_times, "Scoring", len(cases.init_times)):
        for _, ensembles, observed in cases.fields(init_time):
            for name, members in ensembles.items():
                sums = field_sums(members, observed)
                totals[name] += sums
                if sums.pixels:
                    scored.add(init_time)
    _report_left_out(cases, len(scored))
    shared = {"cases": len(scored), "units": ATTRS[cases.variable]["units"]}
    return pd.DataFrame(
        {"model": name, **scores_from(totals[name], forecast.sizes["member"]), **shared}
        for name, forecast in cases.forecasts.items()
    )


def _report_left_out(cases: Cases, scored: int) -> None:
    for name, count in (+cases.gaps).items():
        warn(f"{name} has no forecast at {count:,} observed pixels, which are left out for every model.")
    if not scored:
        raise NowcastError(
            f"Nothing to score: no pixel of {cases.truth.attrs['source']} is observed in daylight where the forecasts "
            "have a value. Forecast other times, or give other --truth."
        )
    for name, forecast in cases.forecasts.items():
        if (total := forecast.sizes["init_time"]) > scored:
            warn(
                f"{name} is scored on {scored} of its {total} init times. The others are at night, unobserved, or "
                "missing from another model."
            )
        if (total := forecast.sizes["lead_time"]) > len(cases.leads):
            warn(f"{name} is scored on the {len(cases.leads)} of its {total} lead times that all models have.")
