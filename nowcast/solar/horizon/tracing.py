"""Horizons by HORAYZON (Steger et al. 2022), which traces rays through a mesh of triangles with Embree."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pyproj import Transformer

from nowcast.solar.horizon.terrain import LOWEST_ANGLE, Terrain, prime_vertical_radius

_ACCURACY = 0.01  # Degrees.
_UNDERGROUND = -500.0  # Metres. HORAYZON lifts a place from here to the asked height above its mesh.


def has_horayzon() -> bool:
    try:
        import horayzon_extpar  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


def trace_horizons(
    terrain: Terrain, latitude: np.ndarray, longitude: np.ndarray, *, azimuths: int, height: float, distance: float
) -> np.ndarray:
    """Elevation angles in degrees, ``(station, azimuth)``, of neighbouring stations; lengths are in metres."""
    import horayzon_extpar

    middle = float(latitude.mean())
    to_local = Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 "
        f"+step +proj=topocentric +ellps=WGS84 +lat_0={middle} +lon_0={float(longitude.mean())}"
    )
    north, east = terrain.node_places()
    vertices = np.stack(to_local.transform(east, north, terrain.surface), axis=-1, dtype=np.float32)
    places = np.stack(to_local.transform(longitude, latitude, np.full(len(latitude), _UNDERGROUND)), axis=-1)
    # HORAYZON takes "up" to point away from the centre. That holds for the point where the local vertical meets the
    # Earth's axis, and not for the geocentre.
    radius = prime_vertical_radius(middle)
    centre = np.array([0, 0, -radius])
    pole = centre + radius * np.array([0, np.cos(np.radians(middle)), np.sin(np.radians(middle))])
    with _silenced_stdout():
        scene = horayzon_extpar.Terrain()
        scene.initialise(vertices.reshape(-1, 3), _faces(vertices), centre.astype(np.float32), pole.astype(np.float32))
        angles, _ = scene.horizon_arbitrary(places, azimuths, distance, height, _ACCURACY, LOWEST_ANGLE)
    return np.maximum(angles, LOWEST_ANGLE)


def _faces(vertices: np.ndarray) -> np.ndarray:
    """Two triangles for each cell, counter-clockwise from above."""
    rows, columns = vertices.shape[:2]
    first = np.arange(rows * columns, dtype=np.uint32).reshape(rows, columns)[:-1, :-1]
    corners = np.array([[0, columns, columns + 1], [0, columns + 1, 1]], dtype=np.uint32)
    (x1, y1, _), (x2, y2, _) = vertices.reshape(-1, 3)[corners[0, 1:]] - vertices[0, 0]
    return (first.reshape(-1, 1, 1) + (corners if x1 * y2 > y1 * x2 else corners[:, ::-1])).reshape(-1, 3)


@contextmanager
def _silenced_stdout() -> Iterator[None]:
    """HORAYZON prints its timings from C++, past ``sys.stdout``."""
    saved = os.dup(1)
    try:
        with Path(os.devnull).open("wb") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
