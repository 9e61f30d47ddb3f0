"""The whole chain on a synthetic day, from input files to a page."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

import nowcast
import nowcast.power
from nowcast.core.grid import Grid
from nowcast.core.progress import log
from nowcast.io.output import atomic_output
from nowcast.io.stations import read_stations
from nowcast.pipeline.synthetic import synthetic_fields, synthetic_stations, synthetic_terrain
from nowcast.pipeline.synthetic_power import synthetic_production
from nowcast.power.interpolation import Bilinear
from nowcast.report.demo import write_demo_page
from nowcast.solar.position import solar_position
from nowcast.solar.shading import horizon_at

_MODEL, _REFERENCE = "solarsteps", "persistence"
_DAY = pd.Timestamp("2026-06-21")
_INIT_TIMES = _DAY + pd.to_timedelta([7, 9, 11, 13, 15], unit="h")
_DAYS = 48  # Of history: four blocks of training, validation and test days.
_PLANTS = 12
_SIGHT_KM = 20
_LIGHT_IN_SHADE = 0.4


def demo(out: str | os.PathLike[str] = "demo", *, overwrite: bool = False) -> Path:
    """Generate weather and a PV fleet, learn the plants, forecast and score a day, and return the path of its page.

    The folder ``out`` also keeps the inputs, the power models, the forecasts, their quantiles and the scores.
    """
    with atomic_output(out, overwrite=overwrite) as folder:
        folder.mkdir()
        log.info("Generating synthetic weather, terrain and a fleet")
        _write_inputs(folder)
        fields, stations, models = folder / "fields.nc", folder / "stations.csv", folder / "power-models"
        plants, production, horizon = read_stations(stations), folder / "production.csv", folder / "horizon.nc"
        horizons = nowcast.horizon(stations, folder / "terrain.nc", horizon, distance_km=_SIGHT_KM)
        metered = _read_meters(folder, plants, horizons)
        _with_faults(metered[metered["time"] < _DAY]).to_csv(production, index=False, date_format="%Y-%m-%dT%H:%MZ")

        log.info("Learning each plant from %d days of its meter, with two planted faults", _DAYS)
        fitted = nowcast.power.fit(
            stations,
            production,
            models,
            irradiance=folder / "history.nc",
            horizon=horizon,
            trials=0,
            workers=1,
            units="kW",
            label="instant",
        )

        log.info("Forecasting with %s and %s", _MODEL, _REFERENCE)
        observed = nowcast.open_fields(fields).load()
        observed.close()
        stores = {model: folder / f"{model}.zarr" for model in (_MODEL, _REFERENCE)}
        for model, store in stores.items():
            nowcast.forecast_batch(observed, store, model, times=_INIT_TIMES, stations=stations, power=models)
        nowcast.export(stores[_MODEL], folder / "power.csv")

        log.info("Scoring")
        nowcast.evaluate(list(stores.values()), observed, out=folder / "scores")

        log.info("Drawing")
        total = metered.groupby("time")["power"].sum()
        truth = observed.assign(fleet_power=("time", total.loc[observed.indexes["time"]].to_numpy()))
        summary = pd.read_csv(folder / "scores" / "summary.csv")
        write_demo_page(folder, nowcast.open_forecast(stores[_MODEL]), truth, plants, summary, fitted, _DAYS)
    return Path(out).expanduser() / "index.html"


def _write_inputs(folder: Path) -> None:
    """The day's fields, the weeks before on a coarser grid over the same area, the plants and their terrain."""
    today = synthetic_fields(start=_DAY)
    history = synthetic_fields(seed=1, start=_DAY - pd.Timedelta(days=_DAYS), days=_DAYS, shape=(12, 18), spacing=0.24)
    grid = Grid.of(today)
    for name, dataset in {"fields": today, "history": history, "terrain": synthetic_terrain(grid)}.items():
        packed = {variable: {"zlib": True, "complevel": 1} for variable in dataset.data_vars}
        dataset.to_netcdf(folder / f"{name}.nc", encoding=packed)
    synthetic_stations(grid, count=_PLANTS).to_csv(folder / "stations.csv", index=False)


def _read_meters(folder: Path, plants: pd.DataFrame, horizons: xr.Dataset) -> pd.DataFrame:
    """What the plants produce in the shade of their terrain, through the history and the day."""
    latitude, longitude = plants["latitude"].to_numpy(), plants["longitude"].to_numpy()
    periods = []
    for name in ("history.nc", "fields.nc"):
        fields = xr.load_dataset(folder / name)
        at_plants = Bilinear(Grid.of(fields), latitude, longitude)(fields["ghi"].to_numpy())
        periods.append(pd.DataFrame(at_plants, fields.indexes["time"], plants.index))
    ghi = pd.concat(periods)
    zenith, azimuth = solar_position(ghi.index, latitude, longitude)
    shaded = 90 - zenith < horizon_at(horizons["horizon_elevation"], azimuth)
    return synthetic_production(plants, ghi.mask(shaded, ghi * _LIGHT_IN_SHADE))


def _with_faults(production: pd.DataFrame) -> pd.DataFrame:
    """One meter's clock runs an hour ahead, and one plant is down for three days."""
    hasty, broken = (production["station"] == name for name in production["station"].unique()[:2])
    down = broken & (_DAY - production["time"]).dt.days.between(6, 8)
    time, power = production["time"], production["power"]
    return production.assign(time=time.mask(hasty, time + pd.Timedelta("1h")), power=power.mask(down, 0).round(2))
