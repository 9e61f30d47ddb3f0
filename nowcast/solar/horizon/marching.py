"""Horizons by marching along each azimuth, in torch, on any device."""

import math

import numpy as np
import torch
from torch import Tensor

from nowcast.solar.horizon.terrain import LOWEST_ANGLE, PATH_LEGS, Terrain

_EARTH_RADIUS = 6_371_000.0
_GROWTH = 0.01  # Each step is this share of the distance so far, so that its error in angle is the same near and far.
_FIRST_STEP = 1.0  # Metres.
_RAYS_AT_ONCE = 360


def march_horizons(
    terrain: Terrain,
    latitude: np.ndarray,
    longitude: np.ndarray,
    *,
    azimuths: int,
    height: float,
    distance: float,
    device: torch.device,
) -> np.ndarray:
    """Elevation angles in degrees, ``(station, azimuth)``, of neighbouring stations; lengths are in metres."""

    def tensor(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=device)

    surface, rows, columns = tensor(terrain.surface), tensor(terrain.rows), tensor(terrain.columns)
    angles = np.empty((len(latitude), azimuths), dtype=np.float32)
    for station, (north, east) in enumerate(zip(latitude, longitude, strict=True)):
        paths = tensor(np.stack(terrain.paths(north, east, azimuths, distance)))
        parts = [march(surface, rows, columns, rays, height, distance) for rays in paths.split(_RAYS_AT_ONCE, dim=1)]
        angles[station] = torch.cat(parts).cpu().numpy()
    return angles


def march(surface: Tensor, rows: Tensor, columns: Tensor, paths: Tensor, height: float, distance: float) -> Tensor:
    """The highest angle in degrees along each of ``paths``, which is ``(row or column, ray, PATH_LEGS + 1)``."""
    steps = math.ceil(math.log(distance / _FIRST_STEP) / _GROWTH)
    reach = torch.logspace(math.log10(_FIRST_STEP), math.log10(distance), steps, device=surface.device)
    along = reach * (PATH_LEGS / distance)
    leg = along.long().clamp(max=PATH_LEGS - 1)
    row, column = torch.lerp(paths[..., leg], paths[..., leg + 1], along - leg)
    ground = _height_at(surface, rows, columns, row, column)
    eye = _height_at(surface, rows, columns, paths[0, :1, :1], paths[1, :1, :1]) + height
    # Seen from the eye, the curve of the Earth takes 2 r sin^2(arc / 2) off a point at radius r.
    arc, radius = reach / _EARTH_RADIUS, ground + _EARTH_RADIUS
    slope = (ground - eye - radius * (2 * torch.sin(arc / 2) ** 2)) / (radius * torch.sin(arc))
    inside = (row >= rows[0]) & (row <= rows[-1]) & (column >= columns[0]) & (column <= columns[-1])
    return slope.masked_fill(~inside, -math.inf).amax(dim=1).atan().rad2deg().clamp(min=LOWEST_ANGLE)


def _height_at(surface: Tensor, rows: Tensor, columns: Tensor, row: Tensor, column: Tensor) -> Tensor:
    (top, down), (left, across) = _cell(rows, row), _cell(columns, column)
    width = surface.shape[1]
    first = top * width + left
    start, end = surface.take(first), surface.take(first + (width + 1))
    corner = surface.take(first + torch.where(down > across, width, 1))
    return start + (corner - start) * torch.maximum(down, across) + (end - corner) * torch.minimum(down, across)


def _cell(nodes: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
    """The node before each position, and how far the position is on the way to the next."""
    before = torch.searchsorted(nodes[1:-1], position.contiguous())
    return before, (position - nodes.take(before)) / nodes.diff().take(before)
