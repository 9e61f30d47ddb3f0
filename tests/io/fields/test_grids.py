"""Projected and curvilinear grids. Each synthetic field is a known function of place."""

import pickle

import netCDF4
import numpy as np
import pytest
import xarray as xr
from pyproj import CRS, Transformer

from nowcast import NowcastError, ingest, inspect, open_fields
from nowcast.io.fields import parts, warp

HEIGHT, EQUATOR, POLE = 35786023.0, 6378137.0, 6356752.31414
BOX = (-100, 30, -90, 40)
NOON = np.array(["2026-06-21T12:00"], dtype="M8[ns]")


def pattern(lat, lon):
    return 600 + 4 * lat + 200 * np.sin(np.radians(lon))


def assert_placed(fields, tolerance=0.1, known=1.0):
    error = abs(fields.ghi - pattern(fields.lat, fields.lon))
    assert error.notnull().mean() >= known
    assert error.quantile(0.9 if known < 1 else 1) < tolerance


def fixed_grid(x, y, origin):
    """Latitude and longitude of scan angles, by the GOES-R product user's guide and without PROJ."""
    far, ratio = HEIGHT + EQUATOR, (EQUATOR / POLE) ** 2
    a = np.sin(x) ** 2 + np.cos(x) ** 2 * (np.cos(y) ** 2 + ratio * np.sin(y) ** 2)
    b = -2 * far * np.cos(x) * np.cos(y)
    with np.errstate(invalid="ignore"):
        reach = (-b - np.sqrt(b**2 - 4 * a * (far**2 - EQUATOR**2))) / (2 * a)
    out, side, up = far - reach * np.cos(x) * np.cos(y), reach * np.sin(x), reach * np.cos(x) * np.sin(y)
    return np.degrees(np.arctan(ratio * up / np.hypot(out, side))), origin + np.degrees(np.arctan(side / out))


def dsrf(folder, minute=0, origin=-75.0, flagged=lambda lat, lon: 0 * lat, size=452):
    """NOAA's full disc of irradiance, with fewer pixels."""
    path = folder / f"OR_ABI-L2-DSRF-M6_G19_s202617218{minute:02}212_e202617218{minute + 9:02}521_c20261721859186.nc"
    step = 5.6e-5 * 5424 / size
    angles = step * (np.arange(size) - (size - 1) / 2)
    lat, lon = fixed_grid(angles, -angles[:, None], origin)
    with netCDF4.Dataset(path, "w") as file:

        def add(name, kind, dims, values, fill=None, **attrs):
            variable = file.createVariable(name, kind, dims, fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attrs)
            variable[...] = values

        for axis, sign in (("y", -1), ("x", 1)):
            file.createDimension(axis, size)
            packing = {"scale_factor": np.float32(sign * step), "add_offset": np.float32(sign * angles[0])}
            add(axis, "i2", (axis,), np.arange(size), units="rad", axis=axis.upper(), **packing)
        file.createDimension("bounds", 2)
        start = (np.datetime64("2026-06-21T18:00:21") - np.datetime64("2000-01-01T12:00")).astype(float) + 60 * minute
        add("t", "f8", (), start + 285.5, units="seconds since 2000-01-01 12:00:00", axis="T", bounds="time_bounds")
        add("time_bounds", "f8", ("bounds",), [start, start + 571])
        add("nominal_satellite_subpoint_lon", "f4", (), origin)
        view = {"grid_mapping_name": "geostationary", "perspective_point_height": HEIGHT, "sweep_angle_axis": "x"}
        earth = {"semi_major_axis": EQUATOR, "semi_minor_axis": POLE, "longitude_of_projection_origin": origin}
        add("goes_imager_projection", "i4", (), 0, **view, **earth)
        attrs = {"units": "W m-2", "scale_factor": np.float32(0.025), "valid_range": np.array([0, 65535], "u2")}
        attrs |= {
            "standard_name": "surface_downwelling_shortwave_flux_in_air",
            "grid_mapping": "goes_imager_projection",
        }
        add("DSR", "u2", ("y", "x"), np.nan_to_num(np.rint(pattern(lat, lon) * 40), nan=65535), 65535, **attrs)
        add("DQF", "u1", ("y", "x"), np.nan_to_num(flagged(lat, lon), nan=255), 255)
    return path


def test_goes_disc_is_read_with_defaults(tmp_path):
    fields = open_fields(dsrf(tmp_path))
    assert (fields.time.values[0], fields.label) == (np.datetime64("2026-06-21T18:05"), "instant")
    assert_placed(fields.sel(lat=slice(-45, 45), lon=slice(-120, -30)))
    assert fields.ghi.sel(lat=60, lon=-135, method="nearest").isnull()  # The limb, where the file has values.
    assert fields.ghi.sel(lat=68, lon=-140, method="nearest").isnull()  # Behind the earth.


def test_inspect_tells_of_regridding(tmp_path):
    assert "452 x 452" in inspect(dsrf(tmp_path), bbox=BOX).facts["regridded"]


def test_default_resolution_is_that_over_the_box(tmp_path):
    below, aslant = (open_fields(dsrf(tmp_path), bbox=box).lat.diff("lat")[0] for box in ((-77, -2, -73, 2), BOX))
    assert below == pytest.approx(12 * 2.004 / 111, abs=0.005)
    assert aslant > 1.2 * below


def test_goes_flags_apply_before_regridding(tmp_path):
    path = dsrf(tmp_path, flagged=lambda lat, lon: (lat > 35) | (lat < -48))
    ghi = open_fields(path, bbox=BOX).ghi
    assert ghi.sel(lat=slice(35.3, None)).isnull().all()
    assert ghi.sel(lat=slice(34.7)).notnull().all()
    assert_placed(open_fields(path, bbox=(-80, -55, -70, -50)))  # A low sun explains these.


@pytest.mark.parametrize("box", [(170, -20, -170, -10), (170, -20, 190, -10)])
def test_box_across_the_antimeridian(tmp_path, box):
    path = dsrf(tmp_path, origin=-137.0)
    fields = open_fields(path, bbox=box, resolution=0.5)
    np.testing.assert_allclose(fields.lon, np.arange(170.25, 190, 0.5))
    assert_placed(fields)
    xr.testing.assert_allclose(open_fields(ingest(path, tmp_path / "a.zarr", bbox=box, resolution=0.5)), fields)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bbox": (100, 0, 110, 10)}, r"DSRF.*--bbox 100 0 110 10 is out of its view.*longitude -14\d"),
        ({"resolution": 0}, "--resolution is 0"),
        ({"resolution": 1e-9}, "larger --resolution"),
        ({"resolution": 50, "bbox": BOX}, "smaller --resolution"),
    ],
)
def test_refusals(tmp_path, options, cause):
    with pytest.raises(NowcastError, match=cause):
        open_fields(dsrf(tmp_path), **options)


def test_one_mapping_and_one_window_serve_all_files(tmp_path, monkeypatch):
    windows, select = [], parts.select
    monkeypatch.setattr(parts, "select", lambda *given: windows.append(read := select(*given)) or read)
    fields = open_fields([dsrf(tmp_path, minute) for minute in (0, 10, 20)], bbox=BOX)
    warp._weights.cache_clear()
    for copy in (fields, pickle.loads(pickle.dumps(fields))):
        assert_placed(copy)
    assert warp._weights.cache_info().misses == 1
    assert max(window.size for window in windows) < 50 * 50


def test_an_archive_keeps_its_grid_when_the_satellite_moves(tmp_path):
    archive = ingest(dsrf(tmp_path), tmp_path / "a.zarr", bbox=BOX)
    ingest(dsrf(tmp_path, 10, origin=-137.0), archive, append=True)
    assert open_fields(archive).sizes["time"] == 2
    assert_placed(open_fields(archive))
    with pytest.raises(NowcastError, match="made with --resolution"):
        ingest(dsrf(tmp_path, 20), archive, append=True, resolution=1)


def projected(crs, step, lon=8.0):
    """60 x 80 pixels around 50 N, north first, with axes in the projection's units and nothing that names it."""
    transformer = Transformer.from_crs(4326, crs, always_xy=True)
    x, y = transformer.transform(lon, 50)
    x, y = x + step * np.arange(-40, 40), y - step * np.arange(-30, 30)
    lon, lat = transformer.transform(*np.meshgrid(x, y), direction="INVERSE")
    data = xr.Dataset({"ghi": (("time", "y", "x"), pattern(lat, lon)[None])}, {"time": NOON, "x": x, "y": y})
    return data, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}


def mapped(data, attrs, units, factor=1):
    axes = {axis: (axis, data[axis].values * factor, {"units": units}) for axis in "xy"}
    return data.assign(ghi=data.ghi.assign_attrs(grid_mapping="crs"), crs=((), 0, attrs)).assign_coords(axes)


def cf(crs):
    return {key: value for key, value in CRS(crs).to_cf().items() if key != "crs_wkt" and "_name" not in key[-5:]} | {
        "grid_mapping_name": CRS(crs).to_cf()["grid_mapping_name"]
    }


MSG = "+proj=geos +lon_0=9.5 +h=35785831 +a=6378169 +b=6356583.8"
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +ellps=WGS84"


def by_area():
    data = projected(MSG, 3000)[0]
    x, y = data.x.values, data.y.values
    area = (
        "msg:\n  projection: {proj: geos, lon_0: 9.5, h: 35785831, a: 6378169, b: 6356583.8}\n"
        f"  shape: {{height: 60, width: 80}}\n  area_extent:\n    lower_left_xy: [{x[0] - 1500}, {y[-1] - 1500}]\n"
        f"    upper_right_xy: [{x[-1] + 1500}, {y[0] + 1500}]\n    units: m\n"
    )
    return data.assign(ghi=data.ghi.assign_attrs(area=area)).drop_vars(["x", "y"])


def by_pixel(lon=8.0):
    data, places = projected(f"+proj=laea +lat_0=60 +lon_0={lon - 20}", 4000, lon)
    return data.drop_vars(["x", "y"]).assign_coords(places)


def contradicted():
    data, places = projected(MSG, 3000)
    return mapped(data, cf(MSG) | {"longitude_of_projection_origin": 9.3}, "m").assign_coords(places)


KNMI = {"proj4_params": "+proj=geos +lon_0=9.5 +h=35785.831 +a=6378.169 +b=6356.5838", "grid_mapping_name": "x"}
GRIDS = {
    "sweep y": lambda: mapped(projected(MSG, 3000)[0], cf(MSG), "m"),
    "radians": lambda: mapped(projected(MSG, 3000)[0], cf(MSG), "radian", 1 / 35785831),
    "earth in km": lambda: mapped(projected(MSG, 3000)[0], KNMI, "km", 1e-3),
    "turned over": lambda: GRIDS["sweep y"]().isel(x=np.s_[::-1], y=np.s_[::-1]).transpose("x", "time", "y"),
    "wkt": lambda: mapped(projected(3035, 4000)[0], CRS(3035).to_cf(), "km", 1e-3),
    "false easting in km": lambda: mapped(
        projected(3035, 4000)[0], cf(3035) | {"false_easting": 4321, "false_northing": 3210}, "km", 1e-3
    ),
    "rotated": lambda: mapped(projected(ROTATED, 0.04)[0], cf(ROTATED), "degrees").rename(x="rlon", y="rlat"),
    "area": by_area,
    "by pixel": by_pixel,
    "contradicted": contradicted,
}


@pytest.mark.parametrize("kind", GRIDS)
def test_every_kind_of_grid_is_placed(tmp_path, kind):
    GRIDS[kind]().to_netcdf(tmp_path / "a.nc")
    assert_placed(open_fields(tmp_path / "a.nc", bbox=(7.5, 49.5, 8.5, 50.5)), 0.005)  # A pixel is about 0.15.
    assert_placed(open_fields(tmp_path / "a.nc"), 0.005, known=0.5)


def test_pixel_coordinates_with_space_across_the_antimeridian():
    data = by_pixel(180.0)
    data["lat"] = data.lat.where(data.lat < 50.5, -999)
    fields = open_fields(data, bbox=(179.5, 49.5, -179.5, 51))
    assert_placed(fields.sel(lat=slice(50.4)), 0.005)
    assert fields.ghi.sel(lat=slice(50.6, None)).isnull().all()


def test_axes_of_unknown_units_are_refused():
    with pytest.raises(NowcastError, match=r"cannot be placed.*'furlong'"):
        open_fields(mapped(projected(MSG, 3000)[0], cf(MSG), "furlong"))


def test_a_coarser_grid_averages():
    noise = np.random.default_rng(0).uniform(200, 800, (1, 60, 80))
    axes = {"time": NOON, "lat": 49.975 - 0.05 * np.arange(60), "lon": 6.025 + 0.05 * np.arange(80)}
    regular = xr.Dataset({"ghi": (("time", "lat", "lon"), noise)}, axes)
    xr.testing.assert_allclose(open_fields(regular, resolution=0.2).ghi, open_fields(regular, coarsen=4).ghi)
    xr.testing.assert_equal(open_fields(regular, resolution=0.05), open_fields(regular))
    heights = open_fields(regular).altitude.coarsen(lat=4, lon=4).mean()
    np.testing.assert_allclose(open_fields(open_fields(regular), resolution=0.2).altitude, heights, atol=0.1)
    satellite = GRIDS["sweep y"]()
    satellite.ghi.values = noise
    assert open_fields(satellite, bbox=(7, 49, 9, 51), resolution=0.5).ghi.std() < noise.std() / 6
