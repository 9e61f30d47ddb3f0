"""The mean and quantiles of stations, zones and the fleet, which tables and charts share."""

import numpy as np
import xarray as xr

from nowcast.core.energy import period_energy
from nowcast.core.errors import damage_explained
from nowcast.core.quantiles import Sampling, member_quantiles
from nowcast.power.ceilings import ceiling


def sampling_of(forecast: xr.Dataset, name: str) -> Sampling:
    return Sampling.of(forecast, "total" if name in ("zone_power", "fleet_power") else "point")


def series_statistics(
    forecast: xr.Dataset, name: str, levels: list[float], weights: np.ndarray | None = None
) -> list[np.ndarray]:
    """The mean, then the quantiles, each ``(time, place)``, of one init time. With periods' ``weights``, of energy."""
    stored = "quantile" in forecast[name].dims
    variable = read_whole(forecast[name]).sel(quantile=levels) if stored else read_whole(forecast[name])
    values = variable.transpose("lead_time", "quantile" if stored else "member", ...).to_numpy().astype(float)
    values = values.reshape(*values.shape[:2], -1)
    if stored:
        return [np.full_like(values[:, 0], np.nan), *values.swapaxes(0, 1)]
    most = ceiling(forecast, name)
    if weights is not None:
        values, most = period_energy(values, weights), period_energy(most, weights)
    return [values.mean(axis=1), *member_quantiles(values.swapaxes(0, 1), levels, 0, most, sampling_of(forecast, name))]


def read_whole(variable: xr.DataArray) -> xr.DataArray:
    source = variable.encoding.get("source", "The forecast")
    with damage_explained(f"{source}: {variable.name} is damaged", "Copy or forecast it again.", OSError):
        return variable.compute()
