"""Quantiles of stations, zones and the fleet as one tidy CSV."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError
from nowcast.core.names import ATTRS
from nowcast.core.progress import track
from nowcast.core.times import find_zone
from nowcast.io.csv_out import write_csv
from nowcast.io.forecast_store import ForecastSource, open_forecast
from nowcast.io.output import atomic_output
from nowcast.io.text import StrPath

# For each variable: its level, its name in the CSV, and the variable that counts its stations.
_SERIES = {
    "fleet_power": ("fleet", "power", "fleet_count"),
    "zone_power": ("zone", "power", "zone_count"),
    "power": ("station", "power", None),
    "station_ghi": ("station", "ghi", None),
}
_DECIMALS = 4


def export(
    forecast: ForecastSource,
    out: StrPath,
    *,
    timezone: str | None = None,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    overwrite: bool = False,
) -> Path:
    """Write the ensemble's mean and quantiles as CSV, and return the file's path.

    There is a row for each init time, lead time and series: the power (kW) of the fleet, of each zone and of each
    station, and each station's irradiance (W m-2). A total's quantiles are those of the members' totals. Stamps carry
    their offset, in UTC or in the IANA ``timezone``.
    """
    zone, columns = find_zone(timezone), _name_quantiles(quantiles)
    if (suffix := Path(out).suffix.lower()) in (".xlsx", ".xls", ".parquet", ".nc", ".zarr", ".json", ".gz", ".zip"):
        raise NowcastError(f"{out} would hold CSV, not {suffix}. Give --out a name that ends in .csv.")
    dataset = open_forecast(forecast)
    if not any(name in dataset for name in _SERIES):
        source = "The forecast" if isinstance(forecast, xr.Dataset) else forecast
        raise NowcastError(f"{source} has no stations. Run `nowcast forecast` again with --stations FILE.")
    with atomic_output(out, overwrite=overwrite, inputs=[forecast]) as partial:
        write_csv(_tables(dataset, zone, columns), partial)
    return Path(out).expanduser()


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
    members = _read(forecast[name]).transpose("member", ..., "lead_time").to_numpy().astype(float)
    members = members.reshape(len(members), -1)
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
            "mean": members.mean(axis=0).round(_DECIMALS),
            **dict(
                zip(quantiles, np.quantile(members, list(quantiles.values()), axis=0).round(_DECIMALS), strict=True)
            ),
        }
    )
    return rows.astype({"stations": "Int64"})


def _read(variable: xr.DataArray) -> xr.DataArray:
    try:
        return variable.compute()
    except (RuntimeError, ValueError, OSError) as error:
        source = variable.encoding.get("source", "The forecast")
        raise NowcastError(f"{source}: {variable.name} is damaged ({error}). Copy or forecast it again.") from error


def _name_quantiles(quantiles: Sequence[float]) -> dict[str, float]:
    """Column names by per cent: ``q05``, ``q50``, ``q97.5``."""
    if len(quantiles) == 0 or not all(0 <= quantile <= 1 for quantile in quantiles):
        raise NowcastError(f"Quantiles must lie from 0 to 1, as in 0.1,0.5,0.9; got {list(quantiles)}.")
    return {re.sub(r"^q(?=\d\b)", "q0", f"q{100 * quantile:g}"): quantile for quantile in sorted(quantiles)}
