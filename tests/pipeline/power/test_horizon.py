import numpy as np
import pandas as pd
import pytest
import rasterio
import torch
import xarray as xr
from pyproj import Geod, Transformer

import nowcast
from nowcast.cli import main
from nowcast.io.stores.horizons import read_horizons
from nowcast.io.terrain.surroundings import read_terrain
from nowcast.solar.horizon.marching import march
from nowcast.solar.horizon.tracing import has_horayzon

RADIUS = 6_371_000
NORTH, EAST = 60.0, 13.0  # Far from the middle of UTM zone 32: its grid north is 3.5 degrees off.
STATION = pd.DataFrame({"station": ["007"], "latitude": NORTH, "longitude": EAST})


@pytest.fixture(params=["horayzon", "torch"])
def backend(request):
    if request.param == "horayzon" and not has_horayzon():
        pytest.skip("HORAYZON has no wheel here")
    return request.param


def write_dem(path, landscape, *, crs=4326, pixel=20, side=241, upwards=False):
    """``landscape`` gives heights from metres east and north of the station, which is in the middle pixel."""
    to_map = Transformer.from_crs(4326, crs, always_xy=True)
    across, down = (pixel / 55_800, pixel / 111_400) if crs == 4326 else (pixel, pixel)
    transform = rasterio.Affine.translation(*to_map.transform(EAST, NORTH))
    transform *= rasterio.Affine.scale(across, down if upwards else -down)
    transform *= rasterio.Affine.translation(-side / 2, -side / 2)
    lon, lat = to_map.transform(*transform * np.meshgrid(*[np.arange(side) + 0.5] * 2), direction="INVERSE")
    azimuth, _, reach = Geod(ellps="WGS84").inv(np.full_like(lon, EAST), np.full_like(lat, NORTH), lon, lat)
    heights = landscape(reach * np.sin(np.radians(azimuth)), reach * np.cos(np.radians(azimuth)))
    with rasterio.open(path, "w", "GTiff", side, side, 1, f"EPSG:{crs}", transform, "float32", -9999) as file:
        file.write(np.nan_to_num(heights, nan=-9999), 1)
    return path


def skyline(dem, backend, distance_km=2, **options):
    return nowcast.horizon(STATION, dem, backend=backend, distance_km=distance_km, **options)["horizon_elevation"][0]


def test_a_flat_earth_dips(tmp_path, backend):
    dem = write_dem(tmp_path / "flat.tif", lambda east, north: 0 * east, pixel=500)
    dip = np.degrees(np.arccos(RADIUS / (RADIUS + 100)))
    np.testing.assert_allclose(skyline(dem, backend, 50, height=100), -dip, atol=0.012)


def test_a_wall(tmp_path, backend):
    dem = write_dem(tmp_path / "wall.tif", lambda east, north: np.where(north < -990, 302, 0))
    angles = skyline(dem, backend).sel(azimuth=slice(130, 230))
    np.testing.assert_allclose(angles, np.degrees(np.arctan(-0.3 * np.cos(np.radians(angles.azimuth)))), atol=0.2)


@pytest.mark.parametrize(("crs", "upwards"), [(4326, False), (4326, True), (32632, False), (3857, False)])
def test_a_cone_stands_in_the_true_east_on_any_map(tmp_path, backend, crs, upwards):
    def cone(east, north):
        return np.maximum(400 - 0.5 * np.hypot(east - 1000, north), 0)

    dem = write_dem(tmp_path / "cone.tif", cone, crs=crs, side=421, upwards=upwards)
    angles = skyline(dem, backend, azimuths=72)
    reach, azimuth = np.arange(1, 2000.0)[:, None], np.radians(angles.azimuth.values)
    rise = cone(reach * np.sin(azimuth), reach * np.cos(azimuth)) - 2 - reach**2 / (2 * RADIUS)
    np.testing.assert_allclose(angles, np.degrees(np.arctan(rise / reach)).max(axis=0), atol=0.35)


def test_terrain_behind_a_void_still_counts(tmp_path, backend):
    def moat(east, north):
        reach = np.hypot(east, north)
        return np.select([reach < 300, reach < 990], [1000, np.nan], 1202)

    with pytest.warns(nowcast.NowcastWarning, match="voids within 2 km of station '007'"):
        angles = skyline(write_dem(tmp_path / "moat.tif", moat), backend)
    np.testing.assert_allclose(angles, np.degrees(np.arctan(0.2)), atol=0.3)


def test_netcdf_gives_what_geotiff_does(tmp_path):
    dem = write_dem(tmp_path / "hills.tif", lambda east, north: 200 * np.sin(east / 500) * np.cos(north / 700 + 1))
    with rasterio.open(dem) as file:
        lon, lat = file.transform * (np.arange(241) + 0.5, np.arange(241) + 0.5)
        xr.Dataset({"elevation": (("lat", "lon"), file.read(1))}, {"lat": lat, "lon": lon}).to_netcdf(tmp_path / "h.nc")
    np.testing.assert_allclose(skyline(tmp_path / "h.nc", "torch"), skyline(dem, "torch"), atol=0.02)


def test_davos_matches_horayzon_on_the_whole_mesh(data, backend):
    stations = pd.read_csv(data / "terrain/points.csv").iloc[[16, 4, 0, 14]]
    truth = pd.read_csv(data / "terrain/horayzon_elevation_deg.csv")[stations["id"]].to_numpy().T
    with pytest.warns(nowcast.NowcastWarning, match="within 50 km of 4 stations"):
        horizons = nowcast.horizon(stations, data / "terrain/davos_srtm1.tif", backend=backend)
    error = abs(horizons["horizon_elevation"].values - truth)
    assert error.mean() < 0.1 and np.percentile(error, 99) < 1


def test_far_terrain_is_thinned(data):
    place = np.array([46.8]), np.array([9.9])
    terrain = read_terrain(data / "terrain/davos_srtm1.tif", *place, distance=50_000, pixel=26)
    assert terrain.heights.size < 2160**2 / 6
    assert (terrain.rows[-1] - terrain.rows[0], terrain.columns[-1] - terrain.columns[0]) == pytest.approx((2160, 2160))


def test_marching_stays_on_the_meta_device():
    surface, nodes, paths = (torch.empty(shape, device="meta") for shape in ((9, 9), (9,), (2, 36, 17)))
    angles = march(surface, nodes, nodes, paths, 2, 5000)
    assert (angles.device.type, angles.shape) == ("meta", (36,))


def test_a_slope_on_each_device(tmp_path, device):
    angles = skyline(write_dem(tmp_path / "s.tif", lambda east, north: 1000 + 0.2 * east), "torch", device=str(device))
    expected = np.degrees(np.arctan(0.2 * np.sin(np.radians(angles.azimuth)) - 2 / 2000))
    np.testing.assert_allclose(angles, expected, atol=0.03)


def run(folder, rows, *flags):
    (folder / "s.csv").write_text("station,latitude,longitude\n" + rows)
    dem = write_dem(folder / "dem.tif", lambda east, north: np.where(north > 1500, np.nan, 0))
    with pytest.raises(SystemExit) as stop:
        main(["horizon", "--stations", f"{folder}/s.csv", "--dem", str(dem), "--out", f"{folder}/h.nc", *flags])
    return stop.value.code


def test_the_command_writes_a_file_and_one_line(tmp_path, capfd):
    assert run(tmp_path, "007,60,13\nNA,60.001,13\n", "--distance-km", "1", "--azimuths", "8") == 0
    out, err = capfd.readouterr()
    assert len(out.splitlines()) == len(err.splitlines()) == 1
    assert "latitude from 'latitude'" in err
    assert read_horizons(tmp_path / "h.nc")["sky_view_factor"].to_series().to_dict() == {"007": 1, "NA": 1}


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("far,13,60\n", [], "no height at station 'far'"),
        ("a,60,13\nfar,60,13.05\nvoid,60.018,13\n", [], "2 stations ('far', 'void')"),
        ("a,60,13\n", ["--height", "nan"], "--height"),
        ("a,60,13\n", ["--azimuths", "0"], "--azimuths"),
        ("a,60,13\n", ["--distance-km", "50000"], "--distance-km"),
        ("a,60,13\n", ["--backend", "embree"], "Unknown back end"),
    ],
)
def test_mistakes_leave_one_message_and_no_file(tmp_path, capsys, rows, flags, message):
    assert run(tmp_path, rows, *flags) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("h.nc*"))


def test_without_horayzon_torch_takes_over(tmp_path, monkeypatch):
    monkeypatch.setattr("nowcast.pipeline.power.horizon.has_horayzon", lambda: False)
    dem = write_dem(tmp_path / "flat.tif", lambda east, north: 0 * east)
    assert nowcast.horizon(STATION, dem, distance_km=1).attrs["backend"] == "torch"
    with pytest.raises(nowcast.NowcastError, match="--backend torch"):
        skyline(dem, "horayzon")


def test_a_lack_of_gpu_memory_says_what_to_change(tmp_path, monkeypatch):
    def exhaust(*_):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr("nowcast.solar.horizon.marching.march", exhaust)
    with pytest.raises(nowcast.NowcastError, match=r"memory.*shorter --distance-km"):
        skyline(write_dem(tmp_path / "flat.tif", lambda east, north: 0 * east), "torch")
