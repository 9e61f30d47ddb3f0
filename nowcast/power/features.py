"""The predictors of power: the seven of Lanzilao and Meyer (2026, section 3.2), the horizon and the beam."""

from typing import Any

import numpy as np
import pandas as pd

from nowcast.core.stages import stage
from nowcast.core.times import centre_offset
from nowcast.solar.clearsky import DAYLIGHT_CLEAR_SKY, clear_sky
from nowcast.solar.position import as_times, solar_position
from nowcast.solar.shading import horizon_at, sky_view_factor, sunlit_fraction

_CLOCK = ("solar_zenith", "solar_azimuth", "day_sin", "day_cos", "hour_sin", "hour_cos")
SUN = (*_CLOCK, "ghi_clear", "sunlit", "clearance", "sky_view", "east", "north", "up", "ghi_extra")
ZENITH = SUN.index("solar_zenith")

PAPER = (*_CLOCK, "ghi")
SHARED = 9  # The first columns are the same for all members.
COLUMNS = (*SUN[:SHARED], "ghi", "clearsky_index", "diffuse", "beam_east", "beam_north", "beam_up")

_LOWEST_UP = 0.065  # pvlib's floor on the cosine of the zenith angle in a clearness index.
_SHORTEST_INTERVAL = pd.Timedelta("1min")


@stage("sun at stations")
def sun_features(
    times: Any, stations: pd.DataFrame, horizons: np.ndarray | None, *, interval: pd.Timedelta | None, label: str
) -> np.ndarray:
    """All that the members share, as float32 on (station, time, ``SUN``), for the middle of each interval.

    ``horizons`` holds elevations in degrees on (station, azimuth); without it, or if NaN, the land is flat.
    ``clearance`` is the sun's height over the horizon in degrees, and ``sunlit`` the share of the interval above it.
    """
    from pvlib.irradiance import get_extra_radiation

    stamps = as_times(times)
    centres = stamps + centre_offset(interval, label)
    place = [stations[name].to_numpy(float) for name in ("latitude", "longitude", "altitude")]
    latitude, longitude, altitude = place[0], place[1], np.nan_to_num(place[2])
    zenith, azimuth = (angle.astype(np.float32) for angle in solar_position(centres, latitude, longitude, altitude))
    days = centres.to_numpy().astype(np.int64)[:, None] / 86400e9
    # Mean solar time, so that the hour's terms mean the same at every longitude.
    season, hour = (2 * np.pi * (turns % 1).astype(np.float32) for turns in (days / 365.2422, days + longitude / 360))
    level, up = np.sin(np.radians(zenith)), np.cos(np.radians(zenith))
    top = np.asarray(get_extra_radiation(centres.day_of_year.to_numpy()), np.float32)[:, None]
    values: dict[str, Any] = {
        "solar_zenith": zenith,
        "solar_azimuth": azimuth,
        "day_sin": np.sin(season),
        "day_cos": np.cos(season),
        "hour_sin": np.sin(hour),
        "hour_cos": np.cos(hour),
        "ghi_clear": clear_sky(stamps, latitude, longitude, altitude, interval=interval, label=label),
        "sunlit": 1,
        "clearance": 90 - zenith,
        "sky_view": 1,
        "east": level * np.sin(np.radians(azimuth)),
        "north": level * np.cos(np.radians(azimuth)),
        "up": up,
        "ghi_extra": top * np.maximum(up, _LOWEST_UP),
    }
    if horizons is not None:
        known, span = np.isfinite(horizons).all(axis=1), interval or _SHORTEST_INTERVAL
        sunlit = sunlit_fraction(stamps, latitude, longitude, altitude, horizons, interval=span, label=label)
        values["sunlit"] = np.where(known, sunlit, 1)
        values["clearance"] -= np.where(known, horizon_at(horizons, azimuth), 0)
        values["sky_view"] = np.where(known, sky_view_factor(horizons), 1)
    sun = np.empty((len(SUN), *zenith.shape), np.float32)
    for position, name in enumerate(SUN):
        sun[position] = values[name]
    return np.ascontiguousarray(sun.T)


def design(ghi: np.ndarray, sun: np.ndarray) -> np.ndarray:
    """The models' input, float32 on (station, time * member, ``COLUMNS``), from W m-2 on (station, time, member)."""
    stations, times, members = ghi.shape
    rows = np.empty((stations, times, members, len(COLUMNS)), np.float32)
    rows[..., :SHARED] = sun[:, :, None, :SHARED]
    rows[..., SHARED:] = np.moveaxis(irradiance_columns(ghi, sun), 0, -1)
    return rows.reshape(stations, times * members, len(COLUMNS))


def irradiance_columns(ghi: Any, sun: Any, xp: Any = np) -> Any:
    """The columns after the ``SHARED`` ones, on (column, station, time, member). ``xp`` is numpy or torch."""
    ghi = xp.asarray(ghi, dtype=xp.float32).clip(0)
    values = {name: sun[..., position, None] for position, name in enumerate(SUN)}
    diffuse = ghi * _diffuse_fraction(ghi / values["ghi_extra"], xp)
    normal = (ghi - diffuse) * (values["sunlit"] / values["up"].clip(_LOWEST_UP))
    # The beam as a vector: its product with a panel's normal is linear, so a fit finds the orientation by itself.
    values |= {f"beam_{axis}": normal * values[axis] for axis in ("east", "north", "up")}
    values["ghi"], values["diffuse"] = ghi, diffuse * values["sky_view"]
    values["clearsky_index"] = ghi / values["ghi_clear"].clip(DAYLIGHT_CLEAR_SKY)
    return xp.stack([values[name] for name in COLUMNS[SHARED:]])


def _diffuse_fraction(clearness: Any, xp: Any) -> Any:
    """Boland's logistic curve, with pvlib's coefficients for 15 minutes."""
    return 1 / (1 + xp.exp(8.645 * (clearness.clip(None, 2) - 0.613)))
