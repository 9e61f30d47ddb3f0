"""Grids in a map projection or a satellite's view: CF grid mappings, PROJ strings and pyresample's ``area``."""

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import yaml

from nowcast.core.errors import NowcastError
from nowcast.io.fields.containers import Contents, Variable
from nowcast.io.fields.quantities import unpack

# Degrees of arc from the point below a geostationary satellite, at which it stands 80 degrees from the zenith.
_LIMB = 71.4
_METRES = dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0) | dict.fromkeys(
    ("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0
)
_RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "microradian": 1e-6, "microradians": 1e-6}
_PROJ_STRINGS = ("proj4_params", "proj4", "proj4text", "proj4string", "proj4_string")
_AXES = {"x": ("x", "rlon", "xc", "easting"), "y": ("y", "rlat", "yc", "northing")}


@dataclass(frozen=True)
class _Projection:
    transformer: Any  # From longitude and latitude.
    angular: bool  # Its own coordinates are degrees, as about a rotated pole.
    metres: float  # In one unit of its coordinates.
    satellite: tuple[float, float] | None  # Longitude, and height in those units.


@dataclass(frozen=True)
class Projected:
    """Pixel centres in the file's order. It holds plain values, so that the grids of two files compare equal."""

    lat_dim: str
    lon_dim: str
    definition: str
    y: bytes
    x: bytes

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(np.frombuffer(self.y)))

    @property
    def columns(self) -> np.ndarray:
        return np.arange(len(np.frombuffer(self.x)))

    def locate(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fractional row and column of points. NaN is off the grid or out of view."""
        projection, columns = _projection(self.definition), np.frombuffer(self.x)
        x, y = projection.transformer.transform((lon + 180) % 360 - 180, lat)
        x = np.where(np.isfinite(x) & self._in_view(lat, lon), x, np.nan)
        if projection.angular:
            x = (x - columns.mean() + 180) % 360 - 180 + columns.mean()
        return _position(y, np.frombuffer(self.y)), _position(x, columns)

    def place(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude on ``(row, column)``. NaN is space or the limb."""
        x, y = np.meshgrid(np.frombuffer(self.x)[columns], np.frombuffer(self.y)[rows])
        lon, lat = _projection(self.definition).transformer.transform(x, y, direction="INVERSE", inplace=True)
        unseen = ~(np.isfinite(lat) & self._in_view(lat, lon))
        lat[unseen] = lon[unseen] = np.nan
        return lat, lon

    def _in_view(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray | bool:
        if (satellite := _projection(self.definition).satellite) is None:
            return True
        with np.errstate(invalid="ignore"):
            return np.cos(np.radians(lat)) * np.cos(np.radians(lon - satellite[0])) > np.cos(np.radians(_LIMB))


def find_projected(contents: Contents, key: str, name: str) -> Projected | None:
    """The grid of a variable whose file states a projection."""
    from pyproj.exceptions import ProjError

    field = contents.variables[key]
    dims, axes = zip(*(_find_axis(contents, field, letter) for letter in "yx"), strict=True)
    try:
        area = _area(field.attrs.get("area", contents.attrs.get("area")))
        if (stated := _mapping(contents, field, axes[1]) or area.get("projection")) is None:
            return None
        definition = json.dumps(stated, sort_keys=True, default=lambda value: np.asarray(value).tolist())
        projection = _projection(definition)
        if None in dims:
            raise ValueError(f"no x and y among its dimensions {', '.join(field.dims)}")
        if None in axes:
            axes = _area_axes(area, [field.shape[field.dims.index(dim)] for dim in dims])
        y, x = (_coordinates(axis, projection) for axis in axes)
    except (ProjError, ValueError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise NowcastError(
            f"{name}: {key} is projected, but its pixels cannot be placed ({cause}). Give it a whole CF grid mapping "
            "and axes with units, or two-dimensional latitude and longitude."
        ) from error
    return Projected(dims[0], dims[1], definition, y.tobytes(), x.tobytes())


def _find_axis(contents: Contents, field: Variable, letter: str) -> tuple[Any, Any]:
    """The dimension, and its coordinate if it has one."""
    standard = (f"projection_{letter}_", "grid_longitude" if letter == "x" else "grid_latitude")
    for key, variable in contents.variables.items():
        named = key.lower() in _AXES[letter] or key.lower().startswith(f"{letter}_geo")
        by_cf = variable.text("standard_name").startswith(standard) or variable.text("axis").lower() == letter
        if (named or by_cf) and len(variable.dims) == 1 and variable.dims[0] in field.dims:
            return variable.dims[0], variable
    return next((dim for dim in field.dims if dim.lower() in _AXES[letter]), None), None


def _mapping(contents: Contents, field: Variable, x: Variable | None) -> Any:
    """CF's attributes or a PROJ string, from the variable that the field names."""
    mapping = contents.variables.get(field.text("grid_mapping").partition(":")[0] or "spatial_ref")
    if mapping is None or mapping.text("grid_mapping_name") == "latitude_longitude":
        return None
    if text := next(filter(None, map(mapping.text, ("crs_wkt", "spatial_ref", *_PROJ_STRINGS))), None):
        return text
    if not mapping.text("grid_mapping_name"):
        return None
    attrs = {key: mapping.text(key) if isinstance(value, bytes) else value for key, value in mapping.attrs.items()}
    # CF gives these in the units of the axes, and PROJ takes metres.
    metres = _METRES.get(x.text("units").lower(), 1.0) if x else 1.0
    return attrs | {key: float(attrs[key]) * metres for key in ("false_easting", "false_northing") if key in attrs}


def _area(area: Any) -> dict[str, Any]:
    """pyresample's area, as an object or as the YAML that it dumps. Other attributes bear the same name."""
    if hasattr(area, "area_extent"):
        extent = {"lower_left_xy": area.area_extent[:2], "upper_right_xy": area.area_extent[2:]}
        shape = dict(zip(("height", "width"), area.shape, strict=True))
        return {"projection": area.crs.to_wkt(), "area_extent": extent, "shape": shape}
    if not (isinstance(area, str) and "projection:" in area):
        return {}
    try:
        (found,) = yaml.safe_load(area).values()
    except (yaml.YAMLError, AttributeError) as error:
        raise ValueError("its attribute area is not pyresample's YAML") from error
    if isinstance(found["projection"], dict) and "EPSG" in found["projection"]:
        found["projection"] = f"EPSG:{found['projection']['EPSG']}"
    return dict(found)


def _area_axes(area: dict[str, Any], shape: list[int]) -> tuple[Variable, ...]:
    if "area_extent" not in area or [area["shape"]["height"], area["shape"]["width"]] != shape:
        raise ValueError("no x and y coordinates, and no area of its shape")
    extent = area["area_extent"]
    (left, bottom), (right, top) = extent["lower_left_xy"], extent["upper_right_xy"]
    return tuple(
        Variable((), (size,), {"units": extent.get("units", "")}, np.linspace(first, last, 2 * size + 1)[1::2])
        for first, last, size in ((top, bottom, shape[0]), (left, right, shape[1]))
    )


def _coordinates(axis: Variable, projection: _Projection) -> np.ndarray:
    """In the projection's own units."""
    values, units = unpack(axis.read(), axis.attrs, dtype=float), axis.text("units").lower()
    steps = np.diff(values)
    if not (steps.size and (np.all(steps > 0) or np.all(steps < 0))):
        raise ValueError("an axis has one pixel, or is out of order")
    if not units and np.all(np.abs(steps) == 1):
        raise ValueError("its axes only count pixels")
    if projection.satellite:
        if units in _RADIANS or (not units and np.abs(values).max() < 0.2):
            return values * _RADIANS.get(units, 1.0) * projection.satellite[1]
        if units.startswith("deg"):
            return np.radians(values) * projection.satellite[1]
    if not units or (projection.angular and units.startswith("deg")):
        return values
    if projection.angular or units not in _METRES:
        raise ValueError(f"axes in {units!r} do not suit its projection")
    return values * _METRES[units] / projection.metres


@lru_cache(maxsize=8)
def _projection(definition: str) -> _Projection:
    from pyproj import CRS, Transformer

    stated = json.loads(definition)
    if isinstance(stated, dict) and "grid_mapping_name" in stated:
        # Left unsaid, the meridian is looked up by name, which takes long.
        crs = CRS.from_cf({"longitude_of_prime_meridian": 0.0} | stated)
    else:
        crs = CRS.from_user_input(stated)
    in_km = crs.ellipsoid is not None and crs.ellipsoid.semi_major_metre < 1e4  # As KNMI gives the earth.
    transformer = Transformer.from_crs(crs.geodetic_crs if in_km else "EPSG:4326", crs, always_xy=True)
    unit, cf = crs.axis_info[0].unit_conversion_factor, crs.to_cf()
    satellite = None
    if cf.get("grid_mapping_name") == "geostationary":
        satellite = cf["longitude_of_projection_origin"], cf["perspective_point_height"]
    return _Projection(transformer, crs.is_geographic, unit * (1000 if in_km else 1), satellite)


def _position(values: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Along an axis that runs either way, up to the outer edges of its pixels."""
    knots = np.r_[1.5 * axis[0] - 0.5 * axis[1], axis, 1.5 * axis[-1] - 0.5 * axis[-2]]
    places, sign = np.r_[-0.5, np.arange(len(axis)), len(axis) - 0.5], np.sign(axis[1] - axis[0])
    return np.asarray(np.interp(sign * values, sign * knots, places, left=np.nan, right=np.nan))
