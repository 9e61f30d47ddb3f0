import fsspec
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.warp import transform

from nowcast import NowcastError, NowcastWarning, open_fields
from nowcast.core.grid import Grid
from nowcast.io.terrain.dem import mean_heights, read_dem
from nowcast.solar.tables import table_altitude
from tests.field_samples import sample, save

GRID = Grid.of(sample())
TABLE = table_altitude(GRID.lat[:, None], GRID.lon[None, :])


def slope(lat, lon):
    return 1000 + 2000 * (lat - 46) + 500 * (lon - 7)


def geotiff(path, crs, west, north, step, size, change=lambda heights: heights, **profile):
    centres = (np.arange(size) + 0.5) * step
    x, y = np.meshgrid(west + centres, north - centres)
    lon, lat = np.reshape(transform(crs, "EPSG:4326", x.ravel(), y.ravel()), (2, size, size))
    placed = {"crs": crs, "transform": rasterio.Affine(step, 0, west, 0, -step, north)}
    with rasterio.open(path, "w", "GTiff", size, size, 1, dtype="float32", **placed, **profile) as file:
        file.write(change(slope(lat, lon)), 1)
    return path


@pytest.mark.parametrize("place", [("EPSG:4326", 6.9, 46.4, 0.002, 300), ("EPSG:32632", 330e3, 5140e3, 200, 300)])
@pytest.mark.parametrize("netcdf", [False, True])
def test_the_mean_of_a_slope_is_its_height_at_the_centre(tmp_path, place, netcdf):
    path = geotiff(tmp_path / "dem.tif", *place)
    if netcdf:
        rasterio.shutil.copy(path, path := tmp_path / "dem.nc", driver="netCDF")
    altitude = open_fields(sample(), dem=path).altitude
    np.testing.assert_allclose(altitude, slope(GRID.lat[:, None], GRID.lon), atol=3)


@pytest.mark.parametrize("declared", [{}, {"nodata": -32768}])
def test_the_table_stands_in_for_voids_and_beyond_the_edge(tmp_path, declared):
    def void(heights):
        heights[-10:, :10] = -32768
        return heights

    heights = mean_heights(geotiff(tmp_path / "a.tif", "EPSG:4326", 6.975, 46.075, 0.005, 20, void, **declared), GRID)
    expected = TABLE.copy()
    expected[:2, :2] = slope(GRID.lat[:2, None], GRID.lon[:2])
    expected[0, 0] = TABLE[0, 0]
    np.testing.assert_allclose(heights, expected, atol=1)


def test_a_global_model_in_feet_across_its_seam(tmp_path):
    lat, lon = np.arange(-89.5, 90), np.arange(0.5, 360)
    model = xr.Dataset({"z": (("lon", "lat"), np.tile(lon[:, None], 180), {"units": "ft"})}, {"lat": lat, "lon": lon})
    heights = mean_heights(save(model, tmp_path / "a.nc"), Grid(np.array([0.0, 2]), np.array([177.0, 179, 181])))
    np.testing.assert_allclose(heights[0], 0.3048 * np.array([177, 179, 181]), rtol=1e-5)


def test_models_that_do_not_help(tmp_path):
    elsewhere = geotiff(tmp_path / "far.tif", "EPSG:4326", 20, 50, 0.01, 50)
    with pytest.warns(NowcastWarning, match="no height inside"):
        np.testing.assert_array_equal(mean_heights(elsewhere, GRID), TABLE)
    (tmp_path / "cut.tif").write_bytes(elsewhere.read_bytes()[:2000])
    for name, cause in (("cut.tif", "truncated"), ("none.tif", "not a file")):
        with pytest.raises(NowcastError, match=f"{name}.*{cause}"):
            read_dem(tmp_path / name, (20, 49, 21, 50))


@pytest.mark.parametrize("name", ["dem.tif", "dem.nc"])
def test_a_model_at_a_url(tmp_path, name):
    heights = slope(GRID.lat[:, None], GRID.lon)
    geotiff(tmp_path / "dem.tif", "EPSG:4326", 6.9, 46.4, 0.005, 120)
    model = xr.DataArray(heights, {"lat": GRID.lat, "lon": GRID.lon}, name="height", attrs={"units": "m a.s.l."})
    save(model, tmp_path / "dem.nc")
    memory, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}/{name}"
    memory.pipe(url, (tmp_path / name).read_bytes())
    np.testing.assert_allclose(open_fields(sample(), dem=url).altitude, heights, atol=3)
    memory.pipe(url, b"an error page")
    with pytest.raises(NowcastError, match=f"{url} cannot be read"):
        open_fields(sample(), dem=url)


def test_real_models(data):
    with xr.open_dataset(data / "terrain" / "europe_5arcmin.nc") as model:
        alps = (
            model.elevation.sortby("latitude")
            .rename(latitude="lat", longitude="lon")
            .sel(lat=slice(46, 47), lon=slice(7, 9))
        )
        np.testing.assert_allclose(mean_heights(data / "terrain" / "europe_5arcmin.nc", Grid.of(alps)), alps, atol=1)
    raster = read_dem(data / "terrain" / "davos_srtm1.tif", (9.82, 46.79, 9.84, 46.81))
    column, row = ~raster.transform * (9.83, 46.80)
    with rasterio.open(data / "terrain" / "davos_srtm1.tif") as whole:
        assert raster.heights[int(row + 0.01), int(column + 0.01)] == pytest.approx(
            next(whole.sample([(9.83, 46.80)]))[0], abs=10
        )
    assert max(raster.heights.shape) < 80
