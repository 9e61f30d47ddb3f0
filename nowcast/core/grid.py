"""A regular latitude-longitude grid."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

KM_PER_DEGREE = 111.195


@dataclass(frozen=True, eq=False)
class Grid:
    """Pixel centres in degrees, both axes ascending. Longitudes pass 180 only on a grid across the date line."""

    lat: np.ndarray
    lon: np.ndarray

    @classmethod
    def of(cls, data: Any) -> Self:
        """The grid of an xarray object."""
        return cls(np.asarray(data["lat"], dtype=float), np.asarray(data["lon"], dtype=float))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), len(self.lon)

    @property
    def spacing(self) -> tuple[float, float]:
        """Degrees between rows and between columns."""
        return _step(self.lat), _step(self.lon)

    @property
    def spacing_km(self) -> tuple[float, float]:
        """Kilometres between rows and between columns, at the grid's middle latitude."""
        rows, columns = self.spacing
        return rows * KM_PER_DEGREE, columns * KM_PER_DEGREE * float(np.cos(np.radians(self.lat.mean())))

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and all(
            np.allclose(ours, theirs, rtol=0, atol=1e-4)
            for ours, theirs in ((self.lat, other.lat), (self.lon, other.lon))
        )

    def locate(self, latitude: ArrayLike, longitude: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Fractional row and column of points, whose longitudes may follow either convention."""
        middle = self.lon.mean()
        longitude = (np.asarray(longitude, dtype=float) - middle + 180) % 360 - 180 + middle
        rows, columns = self.spacing
        return (np.asarray(latitude, dtype=float) - self.lat[0]) / rows, (longitude - self.lon[0]) / columns

    def contains(self, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
        """Whether points lie in a pixel, which reaches half a spacing past its centre."""
        row, column = self.locate(latitude, longitude)
        height, width = self.shape
        return (abs(row - (height - 1) / 2) <= height / 2 + 1e-3) & (abs(column - (width - 1) / 2) <= width / 2 + 1e-3)

    def __str__(self) -> str:
        return (
            f"{self.shape[0]} x {self.shape[1]} pixels, latitude {self.lat[0]:g} to {self.lat[-1]:g}, "
            f"longitude {self.lon[0]:g} to {self.lon[-1]:g}"
        )


def _step(axis: np.ndarray) -> float:
    return float(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else float("nan")
