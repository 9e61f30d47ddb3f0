"""Power from irradiance by pvlib's physical models, for stations of which little more than the size is known."""

import numpy as np
import pandas as pd
from pvlib import iam, inverter, irradiance, pvsystem, temperature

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


def physical_power(
    ghi: np.ndarray,
    times: pd.DatetimeIndex,
    solar_zenith: np.ndarray,
    solar_azimuth: np.ndarray,
    stations: pd.DataFrame,
) -> np.ndarray:
    """AC power in kW on (time, member, station), NaN for a station without capacity.

    ``ghi`` is in W m-2 on the same dimensions, and the sun's angles in degrees on (time, station). The chain is Erbs
    separation, Hay-Davies transposition, ASHRAE reflection of the beam, Faiman cell temperature, and PVWatts' module,
    losses and inverter. The capacity is both the modules' rating and the inverter's limit.
    """
    tilt, azimuth = orientation(stations)
    capacity = stations["capacity"].to_numpy(np.float32)
    capacity = np.where(capacity > stations["capacity"], np.nextafter(capacity, 0), capacity)  # Never rounded up.
    # Geometry is shared by the members, so it is worked out once and apart from them.
    facing = irradiance.aoi_projection(tilt, azimuth, solar_zenith, solar_azimuth).clip(min=0)
    transmitted = facing * iam.ashrae(np.degrees(np.arccos(facing)))
    beam_ratio = facing / np.maximum(np.cos(np.radians(solar_zenith)), 0.01745)  # pvlib's floor, at 89 degrees
    power = np.empty(ghi.shape, np.float32)
    for step, day in enumerate(times.day_of_year):  # One time's arrays stay in the processor's cache.
        horizontal = ghi[step].clip(min=0)
        parts = irradiance.erbs(horizontal, solar_zenith[step], day)
        dni, top = parts["dni"], irradiance.get_extra_radiation(day)
        diffuse = irradiance.haydavies(tilt, azimuth, parts["dhi"], dni, top, projection_ratio=beam_ratio[step])
        diffuse += irradiance.get_ground_diffuse(tilt, horizontal, ALBEDO)
        cell = temperature.faiman(dni * facing[step] + diffuse, AIR_TEMPERATURE, WIND_SPEED)
        dc = pvsystem.pvwatts_dc(dni * transmitted[step] + diffuse, cell, 1.0, TEMPERATURE_COEFFICIENT)
        ac = inverter.pvwatts(dc * (1 - SYSTEM_LOSSES), 1 / INVERTER_EFFICIENCY, INVERTER_EFFICIENCY)
        power[step] = ac * capacity
    return power
