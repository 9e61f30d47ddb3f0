"""Power from irradiance by pvlib's physical models, for stations of which little more than the size is known."""

from typing import Any

import numpy as np
import pandas as pd
from pvlib import iam, inverter, irradiance, pvsystem, temperature, tracking

from nowcast.core.planes import Plane

ALBEDO = 0.2
AIR_TEMPERATURE = 20.0  # degrees Celsius; a satellite field carries no weather.
WIND_SPEED = 1.0  # m/s
TEMPERATURE_COEFFICIENT = -0.0037  # per kelvin, crystalline silicon
SYSTEM_LOSSES = pvsystem.pvwatts_losses() / 100
INVERTER_EFFICIENCY = 0.96


def orientation(stations: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Tilt and azimuth in degrees. Where not given, a panel faces the equator, tilted by its latitude up to 30."""
    latitude = stations["latitude"]
    tilt = stations["tilt"].fillna(latitude.abs().clip(upper=30))
    azimuth = stations["azimuth"].fillna(180.0 * (latitude >= 0))
    return tilt.to_numpy(float), azimuth.to_numpy(float)


def power_limit(stations: pd.DataFrame) -> np.ndarray:
    """The lesser of the capacity and the inverter's limit, in kW."""
    return _rounded_down(np.minimum(stations["capacity"], _inverter_rating(stations)))


def physical_power(
    ghi: np.ndarray,
    times: pd.DatetimeIndex,
    solar_zenith: np.ndarray,
    solar_azimuth: np.ndarray,
    stations: pd.DataFrame,
    shade: tuple[np.ndarray, np.ndarray] | None = None,
    clip: bool = True,
) -> np.ndarray:
    """AC power in kW on (time, member, station), NaN for a station without capacity.

    ``ghi`` is in W m-2 on the same dimensions, and the sun's angles in degrees on (time, station). The chain is Erbs
    separation, Hay-Davies transposition, ASHRAE reflection of the beam, Faiman cell temperature, and PVWatts' module,
    losses and inverter. ``shade`` is the sunlit fraction on (time, station) and the sky-view factor by station.
    Without ``clip``, what the inverter would cut off stays in, up to the capacity.
    """
    planes = _planes(stations)
    owner, share = planes["owner"].to_numpy(), planes["share"].to_numpy()
    firsts = np.searchsorted(owner, np.arange(len(stations)))
    each: Any = owner if len(owner) > len(stations) else slice(None)
    zenith, sun_azimuth = solar_zenith[:, each], solar_azimuth[:, each]
    sunlit, sky_view = (shade[0][:, each], shade[1][each].clip(min=1e-6)) if shade else (np.ones(zenith.shape), 1.0)
    capacity = _rounded_down(stations["capacity"])
    rating = (_inverter_rating(stations) / stations["capacity"]).where(capacity > 0, 1).to_numpy()
    most_dc, most = rating / INVERTER_EFFICIENCY, power_limit(stations) if clip else capacity
    # Geometry is shared by the members, so it is worked out once and apart from them.
    tilt, azimuth = _surfaces(planes, zenith, sun_azimuth)
    facing = irradiance.aoi_projection(tilt, azimuth, zenith, sun_azimuth).clip(min=0)
    transmitted = facing * iam.ashrae(np.degrees(np.arccos(facing))) * sunlit
    facing = facing * sunlit
    # A horizon hides the circumsolar light with the sun; only the rest of the sky is scaled by the sky-view factor.
    beam_ratio = facing / np.maximum(np.cos(np.radians(zenith)), 0.01745) / sky_view  # pvlib's floor, at 89 degrees
    power = np.empty(ghi.shape, np.float32)
    for step, day in enumerate(times.day_of_year):  # One time's arrays stay in the processor's cache.
        horizontal = ghi[step][:, each].clip(min=0)
        parts = irradiance.erbs(horizontal, zenith[step], day)
        dni, dhi, top = parts["dni"], parts["dhi"], irradiance.get_extra_radiation(day)
        diffuse = irradiance.haydavies(tilt[step], azimuth[step], dhi, dni, top, projection_ratio=beam_ratio[step])
        if shade:
            diffuse, horizontal = diffuse * sky_view, (horizontal - dhi) * sunlit[step] + dhi * sky_view
        diffuse += irradiance.get_ground_diffuse(tilt[step], horizontal, ALBEDO)
        cell = temperature.faiman(dni * facing[step] + diffuse, AIR_TEMPERATURE, WIND_SPEED)
        dc = pvsystem.pvwatts_dc(dni * transmitted[step] + diffuse, cell, share, TEMPERATURE_COEFFICIENT)
        dc = (np.add.reduceat(dc, firsts, axis=1) if each is owner else dc) * (1 - SYSTEM_LOSSES)
        # PVWatts' efficiency curve holds up to the rating; far beyond, it would fall to zero.
        ac = inverter.pvwatts(np.minimum(dc, most_dc), most_dc, INVERTER_EFFICIENCY)
        power[step] = np.minimum((ac + INVERTER_EFFICIENCY * (dc - most_dc).clip(min=0)) * capacity, most)
    return power


def _inverter_rating(stations: pd.DataFrame) -> pd.Series:
    return stations.get("inverter_limit", stations["capacity"]).fillna(stations["capacity"])


def _rounded_down(values: Any) -> np.ndarray:
    single = np.asarray(values, np.float32)
    return np.where(single > np.asarray(values), np.nextafter(single, 0), single)


def _planes(stations: pd.DataFrame) -> pd.DataFrame:
    """A row for each plane, in the order of its ``owner``, the position of its station."""
    table = stations.reindex(columns=["latitude", "tilt", "azimuth", "planes"]).reset_index(drop=True)
    listed = table.pop("planes").dropna().explode()
    given = pd.DataFrame(listed.tolist(), listed.index, list(Plane._fields), dtype=float).join(table["latitude"])
    given["tilt"] = given["tilt"].mask(given["tilt"].isna() & (given["max_angle"] > 0), 0)
    plain = table.drop(listed.index).assign(share=1.0, max_angle=0.0, gcr=0.0)
    return pd.concat([plain, given]).sort_index(kind="stable").reset_index(names="owner")


def _surfaces(planes: pd.DataFrame, zenith: np.ndarray, sun_azimuth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tilt and azimuth on (time, plane). A tracker rests while the sun is down."""
    tilt, azimuth = (np.tile(angle, (len(zenith), 1)) for angle in orientation(planes))
    if (turns := planes["max_angle"].to_numpy() > 0).any():
        reach, gcr = (np.tile(planes[name][turns], len(zenith)) for name in ("max_angle", "gcr"))
        angles = (values[:, turns].ravel() for values in (zenith, sun_azimuth, tilt, azimuth))
        # Rows that are endlessly far apart never backtrack.
        turned = tracking.singleaxis(*angles, max_angle=(-reach, reach), gcr=gcr.clip(min=1e-9))
        for values, name in ((tilt, "surface_tilt"), (azimuth, "surface_azimuth")):
            angle = turned[name].reshape(len(zenith), -1)
            values[:, turns] = np.where(np.isnan(angle), values[:, turns], angle)
    return tilt, azimuth
