"""The surface that both back ends look at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyproj import Geod, Transformer
from rasterio import Affine

WGS84 = Geod(ellps="WGS84")
LOWEST_ANGLE = -30.0  # Degrees. Only a view over the edge of the model falls this far.
PATH_LEGS = 16  # Over a sixteenth of its length, a ray is straight on any map.


@dataclass(frozen=True, eq=False)
class Terrain:
    """Heights in metres, NaN in voids, on nodes at ascending but unevenly spaced ``rows`` and ``columns`` of a map.

    Each cell is two flat triangles, which share the diagonal from its first node to its last. ``transform`` takes
    (column, row) to the map's coordinates, and ``to_map`` takes (longitude, latitude) there.
    """

    heights: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    transform: Affine
    to_map: Transformer

    @cached_property
    def surface(self) -> np.ndarray:
        """The heights with voids at sea level, where they hide nothing and let no ray slip under the ground."""
        return np.nan_to_num(self.heights, nan=np.nanmin(self.heights, initial=0))

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fractional row and column of places."""
        x, y = self.to_map.transform(longitude, latitude)
        if self.to_map.target_crs and self.to_map.target_crs.is_geographic:
            middle = (self.transform * (self.columns.mean(), self.rows.mean()))[0]
            x = (x - middle + 180) % 360 + middle - 180
        column, row = ~self.transform * (x, y)
        return row, column

    def node_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude of every node."""
        x, y = self.transform * np.meshgrid(self.columns, self.rows)
        longitude, latitude = self.to_map.transform(x, y, direction="INVERSE")
        return latitude, longitude

    def paths(self, latitude: float, longitude: float, azimuths: int, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns ``(azimuth, PATH_LEGS + 1)`` along the geodesics that leave a place, from true north."""
        azimuth, reach = np.meshgrid(
            np.arange(azimuths) * 360 / azimuths, np.linspace(0, distance, PATH_LEGS + 1), indexing="ij"
        )
        east, north, _ = WGS84.fwd(np.full_like(reach, longitude), np.full_like(reach, latitude), azimuth, reach)
        return self.locate(north, east)

    def covers(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Whether each point lies in a cell whose four corners are known."""
        top, left = np.searchsorted(self.rows, row) - 1, np.searchsorted(self.columns, column) - 1
        inside = (top >= 0) & (top < len(self.rows) - 1) & (left >= 0) & (left < len(self.columns) - 1)
        corners = [self.heights[(top + down) * inside, (left + on) * inside] for down in (0, 1) for on in (0, 1)]
        return inside & np.isfinite(corners).all(axis=0)


def prime_vertical_radius(latitude: float) -> float:
    """Metres from the ellipsoid to the Earth's axis, along the local vertical."""
    return float(WGS84.a / np.sqrt(1 - WGS84.es * np.sin(np.radians(latitude)) ** 2))
