"""A fleet of stations on a grid: irradiance at each, its power, and the totals."""

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError, warn
from nowcast.core.grid import Grid
from nowcast.core.names import ATTRS, GRID_DIMS, STATION_DIMS
from nowcast.core.progress import log
from nowcast.core.times import centre_offset, to_duration
from nowcast.power.interpolation import Bilinear
from nowcast.power.physical import physical_power
from nowcast.power.totals import sum_power
from nowcast.solar.position import solar_position
from nowcast.solar.tables import table_altitude


class Fleet:
    """Stations, as ``read_stations`` gives them, placed on a grid. Build it once and use it for every forecast."""

    def __init__(self, stations: pd.DataFrame, grid: Grid) -> None:
        source = stations.attrs.get("source", "The table of stations")
        _require_inside(stations, grid, source)
        latitude, longitude = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
        altitude = stations["altitude"]
        if altitude.isna().any():
            altitude = altitude.where(altitude.notna(), table_altitude(latitude, longitude))
        self.stations = stations.assign(altitude=altitude)
        self.grid = grid
        self._interpolate = Bilinear(grid, latitude, longitude)
        unrated = stations.index[stations["capacity"].isna()]
        self.has_power = len(unrated) < len(stations)
        if not self.has_power:
            log.info("%s gives no capacity, so stations get irradiance only. For power, add a capacity column.", source)
        elif len(unrated):
            warn(f"{source}: no capacity for {_some(unrated)}. Power there is NaN, and is left out of the totals.")

    def add_to(self, forecast: xr.Dataset) -> xr.Dataset:
        """The forecast with ``station_ghi`` (W m-2) and, given capacities, ``power`` and its totals (kW)."""
        ghi = self.irradiance(forecast)
        forecast = forecast.drop_dims(["station", "zone"], errors="ignore")
        forecast = forecast.drop_vars(["fleet_power", "fleet_count"], errors="ignore").assign(station_ghi=ghi)
        if not self.has_power:
            return forecast
        power = self.power(ghi, _centre_times(forecast))
        return forecast.assign(power=power).assign(sum_power(power).data_vars)

    def irradiance(self, forecast: xr.Dataset) -> xr.DataArray:
        """The forecast's ``ghi`` at the stations."""
        if not self.grid.matches(Grid.of(forecast)):
            raise NowcastError(f"The stations were placed on {self.grid}, but the forecast has {Grid.of(forecast)}.")
        values = self._interpolate(forecast["ghi"].transpose(*GRID_DIMS).to_numpy()).astype(np.float32, copy=False)
        return xr.DataArray(values, dims=STATION_DIMS, coords=self._coordinates(), attrs=dict(ATTRS["station_ghi"]))

    def power(self, ghi: xr.DataArray, times: pd.DatetimeIndex) -> xr.DataArray:
        """Power from :meth:`irradiance`, with the sun taken at ``times``, one for each init time and lead time."""
        stations = self.stations
        zenith, azimuth = solar_position(
            times, *(stations[c].to_numpy() for c in ("latitude", "longitude", "altitude"))
        )
        values = ghi.to_numpy().reshape(len(times), *ghi.shape[2:])
        power = physical_power(values, times, zenith, azimuth, stations)
        # Near dusk a sunlit neighbouring pixel lends some light to a station that is already dark.
        power *= (zenith < 90)[:, None]
        return xr.DataArray(power.reshape(ghi.shape), dims=ghi.dims, coords=ghi.coords, attrs=dict(ATTRS["power"]))

    def _coordinates(self) -> dict[str, tuple]:
        stations = self.stations
        return {
            "station": ("station", stations.index.to_numpy(object), {"long_name": "station id"}),
            "latitude": ("station", stations["latitude"].to_numpy(), dict(ATTRS["lat"])),
            "longitude": ("station", stations["longitude"].to_numpy(), dict(ATTRS["lon"])),
            "station_altitude": ("station", stations["altitude"].to_numpy(), dict(ATTRS["altitude"])),
            "capacity": ("station", stations["capacity"].to_numpy(), {"long_name": "rated power", "units": "kW"}),
            "station_zone": ("station", stations["zone"].to_numpy(object), {"long_name": "zone of the station"}),
        }


def _centre_times(forecast: xr.Dataset) -> pd.DatetimeIndex:
    """The middle of the interval that each value stands for."""
    label = forecast.attrs.get("label", "instant")
    interval = None if label == "instant" else to_duration(forecast.attrs["cadence"])
    valid = forecast["valid_time"].transpose("init_time", "lead_time").to_numpy()
    return pd.DatetimeIndex(valid.ravel()) + centre_offset(interval, label)


def _require_inside(stations: pd.DataFrame, grid: Grid, source: str) -> None:
    outside = stations[~grid.contains(stations["latitude"], stations["longitude"])]
    if outside.empty:
        return
    swapped = grid.contains(outside["longitude"], outside["latitude"]).all()
    fix = "Latitude and longitude seem to be swapped." if swapped else "Remove them, or use fields that cover them."
    first = outside.iloc[0]
    raise NowcastError(
        f"{source}: outside the grid ({grid}): {_some(outside.index)}; the first is at latitude {first['latitude']:g}, "
        f"longitude {first['longitude']:g}. {fix}"
    )


def _some(ids: pd.Index, shown: int = 5) -> str:
    more = f" and {len(ids) - shown} more" if len(ids) > shown else ""
    return f"station{'s' * (len(ids) > 1)} {', '.join(map(repr, ids[:shown]))}{more}"
