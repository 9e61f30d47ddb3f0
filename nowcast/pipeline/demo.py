"""The whole chain on a synthetic day, from input files to a page."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

import nowcast
from nowcast.core.grid import Grid
from nowcast.core.progress import log
from nowcast.io.output import atomic_output
from nowcast.io.stations import read_stations
from nowcast.pipeline.synthetic import synthetic_fields, synthetic_stations
from nowcast.power.fleet import Fleet
from nowcast.report.demo import write_demo_page

_MODEL, _REFERENCE = "solarsteps", "persistence"
_DAY = "2026-06-21"
_INIT_TIMES = pd.date_range(f"{_DAY}T07:00", f"{_DAY}T15:00", freq="2h")


def demo(out: str | os.PathLike[str] = "demo", *, overwrite: bool = False) -> Path:
    """Generate a cloudy day and a PV fleet, forecast and score them, and return the path of the page that shows it.

    The folder ``out`` also keeps the inputs, the forecast stores, the exported quantiles and the scores.
    """
    with atomic_output(out, overwrite=overwrite) as folder:
        folder.mkdir()
        log.info("Generating a synthetic day and fleet")
        fields, stations = folder / "fields.nc", folder / "stations.csv"
        weather = synthetic_fields(start=_DAY)
        weather.to_netcdf(fields, encoding={name: {"zlib": True, "complevel": 1} for name in weather.data_vars})
        synthetic_stations(Grid.of(weather)).to_csv(stations, index=False)

        log.info("Forecasting with %s and %s", _MODEL, _REFERENCE)
        observed = nowcast.open_fields(fields).load()
        observed.close()
        stores = {model: folder / f"{model}.zarr" for model in (_MODEL, _REFERENCE)}
        for model, store in stores.items():
            nowcast.forecast_batch(observed, store, model, times=_INIT_TIMES, stations=stations)
        nowcast.export(stores[_MODEL], folder / "power.csv")

        log.info("Scoring")
        nowcast.evaluate(list(stores.values()), observed, out=folder / "scores")

        log.info("Drawing")
        fleet = Fleet(read_stations(stations), Grid.of(observed))
        truth = observed.assign(fleet_power=_true_power(fleet, observed))
        summary = pd.read_csv(folder / "scores" / "summary.csv")
        write_demo_page(folder, nowcast.open_forecast(stores[_MODEL]), truth, fleet.stations, summary)
    return Path(out).expanduser() / "index.html"


def _true_power(fleet: Fleet, fields: xr.Dataset) -> xr.Variable:
    """The fleet's power under the observed fields, each passed as a forecast of itself."""
    perfect = fields[["ghi"]].rename(time="init_time").expand_dims(lead_time=[pd.Timedelta(0)], member=1)
    perfect = perfect.assign_coords(valid_time=perfect["init_time"] + perfect["lead_time"])
    return xr.Variable("time", fleet.add_to(perfect)["fleet_power"].values.ravel())
