"""A synthetic weather-model ensemble for given fields, for demos, tests and benchmarks.

It is made from the very hours that it forecasts, so its skill is a choice and says nothing about the real IFS-ENS.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid
from nowcast.core.regrid import Regridder
from nowcast.core.times import centre_offset, to_duration
from nowcast.io.fields import open_fields
from nowcast.solar.clearsky import clear_sky, clearsky_index
from nowcast.solar.tables import table_altitude

_HOUR = pd.Timedelta("1h")
_CYCLE = pd.Timedelta("6h")
_SHARED_KM, _OWN_KM, _BLUR_KM = 35.0, 15.0, 15.0  # Standard deviations along each axis.
_WANDER_HOURS = 12  # Over which a displacement turns into an unrelated one.
_BIAS_WAVELENGTH = 3.0  # Degrees
_PIXELS_AT_ONCE = 2**22


def synthetic_nwp(
    fields: Any, *, members: int = 10, seed: int = 0, bias: float = 0.0, hours: int = 24, spacing: float = 0.2
) -> xr.Dataset:
    """``ssrd`` in J m-2 since the start of each run, on ``(time, step, number, latitude, longitude)`` as in cfgrib.

    Runs start every 6 hours and reach ``hours`` ahead; those that would meet no frame are left out. A member is the
    fields' hourly clear-sky index, smoothed and displaced on a grid of ``spacing`` degrees. Most of the displacement
    is shared by the members, so they spread too little, as real ones do. :func:`planted_bias` is then added.
    """
    if members < 1 or hours < 1 or spacing <= 0:
        raise NowcastError("A synthetic NWP needs at least one member, at least one hour and a positive spacing.")
    fields = open_fields(fields)
    grid = _covering(Grid.of(fields), spacing)
    observed, index = _hourly_index(fields, grid)
    runs = pd.date_range((observed[0] - (hours - 1) * _HOUR).ceil(_CYCLE), observed[-1], freq=_CYCLE, unit="ns")
    runs = runs[observed.searchsorted(runs + hours * _HOUR) > observed.searchsorted(runs)]
    ahead = pd.to_timedelta(np.arange(hours + 1), unit="h").as_unit("ns")
    starts = pd.DatetimeIndex(np.unique(runs.to_numpy()[:, None] + ahead[:-1].to_numpy()))
    clear, nearest = _hourly_clear_sky(starts, grid), observed.get_indexer(starts, method="nearest")
    planted = bias * _bias_pattern(starts, grid) * clear

    ssrd = np.zeros((len(runs), hours + 1, members, *grid.shape), np.float32)
    for row, run in enumerate(runs):
        span = starts.searchsorted(run) + np.arange(hours)
        moved = _displace(index[nearest[span]], grid, members, np.random.default_rng([seed, run.value % 2**64]))
        ghi = np.maximum(moved * clear[span, None] + planted[span, None], 0)
        ssrd[row, 1:] = np.cumsum(ghi * _HOUR.total_seconds(), axis=0)
    attrs = {"units": "J m**-2", "long_name": "Surface short-wave (solar) radiation downwards"}
    dims = ("time", "step", "number", "latitude", "longitude")
    return xr.Dataset(
        {"ssrd": (dims, ssrd[..., ::-1, :], attrs | {"GRIB_stepType": "accum"})},
        coords={
            "time": ("time", runs, {"standard_name": "forecast_reference_time"}),
            "step": ("step", ahead, {"standard_name": "forecast_period"}),
            "number": ("number", np.arange(1, members + 1), {"standard_name": "realization"}),
            "latitude": ("latitude", grid.lat[::-1], {"standard_name": "latitude", "units": "degrees_north"}),
            "longitude": ("longitude", grid.lon, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        attrs={"title": "Synthetic ensemble", "source": f"solar-nowcast synthetic NWP, seed {seed}"},
    )


def planted_bias(starts: Any, grid: Grid, bias: float) -> np.ndarray:
    """What :func:`synthetic_nwp` adds in the hours that begin at ``starts``: W m-2 on ``(hour, lat, lon)``.

    As a share of the clear sky it is ``bias`` on average, more in the afternoon, and varies from place to place.
    """
    starts = pd.DatetimeIndex(starts)
    return np.asarray(bias * _bias_pattern(starts, grid) * _hourly_clear_sky(starts, grid))


def _bias_pattern(starts: pd.DatetimeIndex, grid: Grid) -> np.ndarray:
    north, east = (np.sin(2 * np.pi * axis / _BIAS_WAVELENGTH) for axis in (grid.lat, grid.lon))
    solar_hour = starts.hour.to_numpy()[:, None, None] + 0.5 + grid.lon / 15
    afternoon = np.sin(2 * np.pi * (solar_hour - 12) / 24)
    return np.asarray(1 + 0.5 * north[:, None] + 0.5 * east + 0.8 * afternoon, np.float32)


def _hourly_clear_sky(starts: pd.DatetimeIndex, grid: Grid) -> np.ndarray:
    lat, lon = grid.lat[:, None], grid.lon[None, :]
    return clear_sky(starts, lat, lon, table_altitude(lat, lon), interval=_HOUR, label="start")


def _covering(grid: Grid, spacing: float) -> Grid:
    """Points at multiples of ``spacing``, which reach past every pixel of ``grid``."""
    lat, lon = (
        spacing * np.arange(np.floor((axis[0] - half) / spacing), np.ceil((axis[-1] + half) / spacing) + 1)
        for axis, half in zip((grid.lat, grid.lon), np.nan_to_num(grid.spacing) / 2, strict=True)
    )
    return Grid(lat.round(6), lon.round(6))


def _hourly_index(fields: xr.Dataset, grid: Grid) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The starts of the hours with daylight frames, and their index on ``grid``, filled from the nearest pixel."""
    cadence = to_duration(fields.attrs["cadence"]) if "cadence" in fields.attrs else None
    hour_of = (pd.DatetimeIndex(fields["time"].values) + centre_offset(cadence, fields.attrs["label"])).floor("h")
    regrid = Regridder(Grid.of(fields), grid)
    groups = np.flatnonzero(np.r_[True, hour_of[1:] != hour_of[:-1], True])
    at_once = max(1, int(_PIXELS_AT_ONCE / np.prod(regrid.source.shape) / np.diff(groups).max()))
    starts, maps = [], []
    for first in range(0, len(groups) - 1, at_once):
        edges = groups[first : first + at_once + 1]
        ghi, clear = (fields[name][edges[0] : edges[-1]].values for name in ("ghi", "ghi_clear"))
        known = np.isfinite(ghi + clear)
        light, possible, count = (
            np.add.reduceat(np.where(known, values, np.float32(0)), edges[:-1] - edges[0]) for values in (ghi, clear, 1)
        )
        index = regrid(clearsky_index(light / count.clip(1), possible / count.clip(1)))
        for start, field in zip(hour_of[edges[:-1]], index, strict=True):
            if np.isfinite(field).any():
                nearest = ndimage.distance_transform_edt(np.isnan(field), return_distances=False, return_indices=True)
                starts.append(start)
                maps.append(field[tuple(nearest)])
    if not maps:
        raise NowcastError(
            "The fields have no daylight that fills a synthetic NWP pixel. Give daytime frames or a finer spacing."
        )
    return pd.DatetimeIndex(starts), np.stack(maps)


def _displace(index: np.ndarray, grid: Grid, members: int, random: np.random.Generator) -> np.ndarray:
    """From ``(hour, lat, lon)`` to ``(hour, member, lat, lon)``. A member does not depend on how many follow it."""
    draws = random.normal(size=(members + 1, 2, 2))
    kilometres = _SHARED_KM * draws[0] + _OWN_KM * draws[1:]
    turn = np.pi / 2 * np.arange(len(index)) / _WANDER_HOURS
    shifts = np.einsum("map,ph->ahm", kilometres, [np.cos(turn), np.sin(turn)])
    rows, columns = map(_sampling_weights, grid.shape, grid.spacing_km, shifts)
    return np.asarray(rows @ index[:, None] @ columns.swapaxes(-1, -2))


def _sampling_weights(size: int, spacing_km: float, shifts: np.ndarray) -> np.ndarray:
    """For each shift in km, the matrix that moves and blurs one axis."""
    places = np.arange(size, dtype=np.float32)
    origins = (places - (shifts[..., None] / spacing_km).astype(np.float32)).clip(0, size - 1)
    distance = (origins[..., None] - places) / np.float32(max(_BLUR_KM / spacing_km, 0.4))
    weights = np.exp(-0.5 * np.minimum(distance**2, 60))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
