"""All the inputs of a study as files: made-up fields, weather-model runs, terrain, stations and meters."""

from pathlib import Path

import pandas as pd

from nowcast.core.grid import Grid
from nowcast.power.interpolation import Bilinear
from nowcast.synthetic.nwp import synthetic_nwp
from nowcast.synthetic.production import synthetic_production
from nowcast.synthetic.weather import synthetic_fields, synthetic_stations, synthetic_terrain

FILES = {
    "fields": "fields.nc",
    "nwp": "nwp.nc",
    "dem": "terrain.nc",
    "stations": "stations.csv",
    "production": "production.csv",
}
_NWP_BIAS = 0.1  # Of the clear sky, for a corrector to find.


def write_synthetic_files(folder: Path, *, days: int, shape: tuple[int, int], stations: int, seed: int) -> None:
    fields = synthetic_fields(seed=seed, days=days, shape=shape, spacing=0.05)
    grid, nwp = Grid.of(fields), synthetic_nwp(fields, seed=seed, bias=_NWP_BIAS)
    for key, dataset in {"fields": fields, "nwp": nwp, "dem": synthetic_terrain(grid, seed=seed)}.items():
        dataset.to_netcdf(folder / FILES[key])
    plants = synthetic_stations(grid, count=stations, seed=seed).set_index("station")
    plants.to_csv(folder / FILES["stations"])
    ghi = Bilinear(grid, plants["latitude"].to_numpy(), plants["longitude"].to_numpy())(fields["ghi"].to_numpy())
    readings = synthetic_production(plants, pd.DataFrame(ghi, fields.indexes["time"], plants.index), seed=seed)
    readings = readings.round({"power": 2}).rename(columns={"power": "power (kW)"})
    readings.to_csv(folder / FILES["production"], index=False, date_format="%Y-%m-%dT%H:%MZ")
