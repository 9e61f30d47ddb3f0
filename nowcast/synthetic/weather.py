"""Synthetic weather, terrain and a fleet, for demos, tests and benchmarks.

Clouds are sums of travelling plane waves. They share no code or assumption with the nowcasters, and they are a
function of place and time alone: another cadence, grid size or number of days samples the same weather.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError
from nowcast.core.grid import KM_PER_DEGREE, Grid
from nowcast.core.names import ATTRS, FIELD_DIMS
from nowcast.core.times import to_duration, to_utc
from nowcast.solar.clearsky import clear_sky
from nowcast.solar.tables import table_altitude

_WAVES = 1500
_SWINGS = 4  # Slow oscillations that make up the changes of wind and cover from day to day.
_SWING_HOURS = (20, 200)
_SLOPE = 0.4  # Amplitude grows with wavelength to this power, near the 1/3 of turbulence.
_EDGE_SOFTNESS = 0.12  # In standard deviations of the wave sum.
_EXTINCTION = 0.11  # Two-stream transmission is 1 / (1 + 0.75 (1 - g) tau), and droplets have g = 0.85.
_RIDGE_SPACINGS = (7, 10, 14, 23)  # km
_RIDGE_HEIGHT = 700  # m


@dataclass(frozen=True)
class _LayerKind:
    wavelengths: tuple[float, float]  # km
    wind: tuple[float, float]  # km/h to the north and to the east
    lifetime: float  # Hours over which a 100 km pattern changes; smaller ones change faster.
    threshold: float  # Cloud forms where the wave sum, of variance 1, is above this.
    optical_depth: float  # For each unit above the threshold.


_LAYERS = (
    _LayerKind(wavelengths=(6, 320), wind=(12, 30), lifetime=2.2, threshold=0.05, optical_depth=16),  # Cumulus
    _LayerKind(wavelengths=(25, 700), wind=(-8, 48), lifetime=3.0, threshold=0.3, optical_depth=2.5),  # A high veil
)


def synthetic_fields(
    *,
    seed: int = 0,
    start: Any = "2026-06-21",
    days: float = 1,
    cadence: Any = "15min",
    shape: tuple[int, int] = (72, 108),
    spacing: float = 0.04,
    centre: tuple[float, float] = (48.0, 2.0),
) -> xr.Dataset:
    """Make up irradiance fields under clouds that move, grow and decay.

    Args:
        seed: The same seed gives the same weather.
        start: The first frame's time, in UTC unless it has an offset. The sky is partly cloudy twelve hours later; wind
            and cover then wander over days.
        days: The length of the period, which may be a fraction.
        cadence: The time between frames, such as ``"10min"``.
        shape: The number of pixels in latitude and in longitude, at least 2 each.
        spacing: A pixel's size in degrees.
        centre: The grid's middle, in degrees north and east.

    Returns:
        ``ghi`` and ``ghi_clear`` in W m-2 on ``(time, lat, lon)``.

    Example:
        ```python
        fields = nowcast.synthetic_fields(days=2, shape=(32, 48), centre=(46.8, 8.2))
        ```
    """
    if days <= 0 or spacing <= 0 or min(shape) < 2:
        raise NowcastError("Synthetic fields need a positive number of days, a positive spacing, and 2 x 2 pixels.")
    first, step = to_utc(start), to_duration(cadence)
    times = pd.date_range(first, first + pd.Timedelta(days=days), freq=step, inclusive="left", unit="ns")
    north, east = (spacing * (np.arange(size) - (size - 1) / 2) for size in shape)
    lat, lon = centre[0] + north, centre[1] + east
    clear = clear_sky(times, lat[:, None], lon[None, :], table_altitude(lat[:, None], lon[None, :]))

    y, x = north * KM_PER_DEGREE, east * KM_PER_DEGREE * np.cos(np.radians(centre[0]))
    layers = [_Layer(kind, y, x, np.random.default_rng([seed, number])) for number, kind in enumerate(_LAYERS)]
    hours = (times - first) / pd.Timedelta("1h") - 12
    ghi = clear.copy()
    for frame in np.flatnonzero(clear.any(axis=(1, 2))):
        ghi[frame] /= 1 + _EXTINCTION * sum(layer.optical_depth(hours[frame]) for layer in layers)
    return xr.Dataset(
        {"ghi": (FIELD_DIMS, ghi, ATTRS["ghi"]), "ghi_clear": (FIELD_DIMS, clear, ATTRS["ghi_clear"])},
        coords={name: (name, axis, ATTRS[name]) for name, axis in zip(FIELD_DIMS, (times, lat, lon), strict=True)},
        attrs={"title": "Synthetic irradiance", "source": f"solar-nowcast synthetic weather, seed {seed}"},
    )


def synthetic_terrain(grid: Grid, *, spacing: float = 0.01, margin: float = 0.2, seed: int = 0) -> xr.Dataset:
    """Ridges and valleys: ``elevation`` in metres, every ``spacing`` degrees, out to ``margin`` beyond the grid."""
    random = np.random.default_rng([seed, len(_LAYERS) + 1])
    lat, lon = (np.arange(axis[0] - margin, axis[-1] + margin, spacing) for axis in (grid.lat, grid.lon))
    y, x = lat[:, None] * KM_PER_DEGREE, lon * KM_PER_DEGREE * np.cos(np.radians(lat.mean()))
    headings, phases = random.uniform(0, 2 * np.pi, (2, len(_RIDGE_SPACINGS)))
    heights = sum(
        _RIDGE_HEIGHT * np.sin(np.pi * (y * np.cos(heading) + x * np.sin(heading)) / apart + phase) ** 4
        for apart, heading, phase in zip(_RIDGE_SPACINGS, headings, phases, strict=True)
    )
    return xr.Dataset(
        {"elevation": (("lat", "lon"), np.asarray(heights, np.float32).round(), ATTRS["altitude"])},
        coords={"lat": ("lat", lat, ATTRS["lat"]), "lon": ("lon", lon, ATTRS["lon"])},
        attrs={"title": "Synthetic terrain"},
    )


def synthetic_stations(fields: xr.Dataset | Grid, *, count: int = 80, seed: int = 0) -> pd.DataFrame:
    """Make up a fleet of many small PV plants and a few large ones, in four zones.

    Args:
        fields: Fields, inside whose grid the stations lie.
        count: The number of stations.
        seed: The same seed gives the same fleet.

    Returns:
        A table of ``station``, ``latitude`` and ``longitude`` (degrees), ``capacity`` (kW), ``tilt`` (degrees),
        ``azimuth`` (degrees clockwise from north) and ``zone``.

    Example:
        ```python
        stations = nowcast.synthetic_stations(nowcast.synthetic_fields(), count=20)
        ```
    """
    grid = fields if isinstance(fields, Grid) else Grid.of(fields)
    random = np.random.default_rng([seed, len(_LAYERS)])
    north, east = random.uniform(0.1, 0.9, (2, count))
    towards_equator = 180 if grid.lat.mean() >= 0 else 0
    return pd.DataFrame(
        {
            "station": [f"plant-{number:03d}" for number in range(1, count + 1)],
            "latitude": (grid.lat[0] + north * np.ptp(grid.lat)).round(4),
            "longitude": (grid.lon[0] + east * np.ptp(grid.lon)).round(4),
            "capacity": np.ceil(random.lognormal(np.log(900), 0.8, count)),
            "tilt": random.uniform(10, 35, count).round(),
            "azimuth": random.normal(towards_equator, 20, count).round() % 360,
            "zone": np.char.add(np.where(north > 0.5, "north-", "south-"), np.where(east > 0.5, "east", "west")),
        }
    )


class _Layer:
    """One deck of cloud over the rows ``y`` and columns ``x``, in km."""

    def __init__(self, kind: _LayerKind, y: np.ndarray, x: np.ndarray, random: np.random.Generator) -> None:
        self._kind = kind
        wavelength = np.geomspace(*kind.wavelengths, _WAVES)
        heading = random.uniform(0, 2 * np.pi, _WAVES)
        self._wavenumber = 2 * np.pi / wavelength * np.stack([np.sin(heading), np.cos(heading)])
        amplitude = wavelength**_SLOPE
        self._amplitude = amplitude * np.sqrt(2 / (amplitude**2).sum())
        self._phase = random.uniform(0, 2 * np.pi, _WAVES)
        # Each wave slips against the wind at its own rate, which is what makes clouds grow and decay.
        self._slip = random.normal(size=_WAVES) / (kind.lifetime * (wavelength / 100) ** (2 / 3))
        self._swing = 2 * np.pi / random.uniform(*_SWING_HOURS, (3, _SWINGS))
        self._swing_size = random.choice([-1, 1], (3, _SWINGS)) * np.array([[12], [12], [0.65]])  # km/h, km/h, cover
        # A plane wave is a row factor times a column factor, so the whole sum is one matrix product.
        self._rows = np.exp(1j * np.outer(y, self._wavenumber[0])).astype(np.complex64)
        self._columns = np.exp(1j * np.outer(self._wavenumber[1], x)).astype(np.complex64)

    def optical_depth(self, hour: float) -> np.ndarray:
        angle = self._swing * hour
        detour = (self._swing_size * (1 - np.cos(angle)) / self._swing)[:2].sum(axis=1)  # The integral of the swings.
        travelled = np.multiply(self._kind.wind, hour) + detour
        phase = self._phase + self._slip * hour - travelled @ self._wavenumber
        waves = ((self._rows * (self._amplitude * np.exp(1j * phase)).astype(np.complex64)) @ self._columns).real
        excess = waves - self._kind.threshold - float(self._swing_size[2] @ np.sin(angle[2]))
        return self._kind.optical_depth * _EDGE_SOFTNESS * np.logaddexp(0, excess / _EDGE_SOFTNESS)
