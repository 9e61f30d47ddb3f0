"""Quantiles of stations, zones and the fleet as one tidy CSV."""

from collections.abc import Iterator
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError, damage_explained
from nowcast.core.names import ATTRS
from nowcast.core.progress import track
from nowcast.core.quantiles import Quantiles, member_quantiles, name_quantiles
from nowcast.core.times import find_zone
from nowcast.io.files.output import atomic_output
from nowcast.io.files.remote import as_given
from nowcast.io.files.text import StrPath
from nowcast.io.forecast.store import ForecastSource, open_forecast
from nowcast.io.tables.csv_out import write_csv

# For each variable: its level, its name in the CSV, and the variable that counts its stations.
_SERIES = {
    "fleet_power": ("fleet", "power", "fleet_count"),
    "zone_power": ("zone", "power", "zone_count"),
    "power": ("station", "power", None),
    "station_ghi": ("station", "ghi", None),
}
_DECIMALS = 4
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def export(
    forecast: ForecastSource,
    out: StrPath,
    *,
    timezone: str | None = None,
    quantiles: Quantiles | None = None,
    overwrite: bool = False,
) -> Path | str:
    """Write the ensemble's mean and quantiles as CSV.

    There is a row for each init time, lead time and series: the power (kW) of the fleet, of each zone and of each
    station, and each station's irradiance (W m-2). A total's quantiles are those of the members' totals.

    Args:
        forecast: A forecast with stations, or the path of its store.
        out: The CSV file's path or URL.
        timezone: The IANA zone of the stamps, by default UTC. They carry their offset.
        quantiles: Levels between 0 and 1, by default 0.05, 0.25, 0.5, 0.75 and 0.95. A forecast that holds quantiles in
            place of members gives its own, or some of them, and leaves the mean empty.
        overwrite: Replace ``out`` if it exists.

    Returns:
        The file's path or URL.

    Example:
        ```python
        fields = nowcast.synthetic_fields()
        stations = nowcast.synthetic_stations(fields, count=3)
        forecast = nowcast.forecast(fields, time="2026-06-21T10:00Z", stations=stations)
        nowcast.export(forecast, "power.csv", timezone="Europe/Paris")
        ```
    """
    zone, columns = find_zone(timezone), name_quantiles(_QUANTILES if quantiles is None else quantiles)
    if (suffix := Path(out).suffix.lower()) in (".xlsx", ".xls", ".parquet", ".nc", ".zarr", ".json", ".gz", ".zip"):
        raise NowcastError(f"{out} would hold CSV, not {suffix}. Give --out a name that ends in .csv.")
    dataset = open_forecast(forecast)
    source = "The forecast" if isinstance(forecast, xr.Dataset) else forecast
    if not any(name in dataset for name in _SERIES):
        raise NowcastError(
            f"{source} has no stations. Run `nowcast forecast` again with --stations FILE, and with stations among "
            "any --variables."
        )
    if "quantile" in dataset.coords:
        dataset = dataset if "quantile" in dataset.dims else dataset.expand_dims("quantile")
        held = name_quantiles(dataset["quantile"].to_numpy().tolist())
        if quantiles is not None and not columns.keys() <= held.keys():
            raise NowcastError(
                f"{source} has no members, only the quantiles {','.join(f'{level:g}' for level in held.values())}. "
                "Choose --quantiles from those, or leave it out."
            )
        columns = held if quantiles is None else {column: held[column] for column in columns}
    with atomic_output(out, overwrite=overwrite, inputs=[forecast]) as partial:
        write_csv(_tables(dataset, zone, columns), partial)
    return as_given(out)


def _tables(forecast: xr.Dataset, zone: tzinfo, quantiles: dict[str, float]) -> Iterator[pd.DataFrame]:
    count = forecast.sizes["init_time"]
    for position in track(range(count), "Exporting", count):
        one = forecast.isel(init_time=position)
        yield pd.concat([_rows(one, name, zone, quantiles) for name in _SERIES if name in one], ignore_index=True)


def _rows(forecast: xr.Dataset, name: str, zone: tzinfo, quantiles: dict[str, float]) -> pd.DataFrame:
    """One variable of one init time: each series in turn, by lead time."""
    level, variable, counter = _SERIES[name]
    places = ["fleet"] if level == "fleet" else [str(place) for place in forecast[level].to_numpy()]
    leads = pd.TimedeltaIndex(forecast["lead_time"].to_numpy())
    init_time = pd.Timestamp(forecast["init_time"].to_numpy()[()], tz=UTC)
    counts = _read(forecast[counter]).transpose(..., "lead_time").values.ravel() if counter in forecast else np.nan
    rows = pd.DataFrame(
        {
            "init_time": init_time.tz_convert(zone).isoformat(),
            "valid_time": [stamp.isoformat() for stamp in (init_time + leads).tz_convert(zone)] * len(places),
            "lead_minutes": [f"{minutes:g}" for minutes in leads.total_seconds() / 60] * len(places),
            "level": level,
            "name": np.repeat(np.array(places, dtype=object), len(leads)),
            "variable": variable,
            "units": ATTRS[name]["units"],
            "stations": counts,
            **{column: values.round(_DECIMALS) for column, values in _statistics(forecast[name], quantiles).items()},
        }
    )
    return rows.astype({"stations": "Int64"})


def _statistics(variable: xr.DataArray, quantiles: dict[str, float]) -> dict[str, np.ndarray]:
    """The mean and the quantiles by column name, each flat."""
    levels, stored = list(quantiles.values()), "quantile" in variable.dims
    variable = _read(variable).sel(quantile=levels) if stored else _read(variable)
    values = variable.transpose("quantile" if stored else "member", ..., "lead_time").to_numpy().astype(float)
    values = values.reshape(len(values), -1)
    mean = np.full(values.shape[1], np.nan) if stored else values.mean(axis=0)
    return {"mean": mean, **dict(zip(quantiles, values if stored else member_quantiles(values, levels), strict=True))}


def _read(variable: xr.DataArray) -> xr.DataArray:
    source = variable.encoding.get("source", "The forecast")
    with damage_explained(f"{source}: {variable.name} is damaged", "Copy or forecast it again.", OSError):
        return variable.compute()
