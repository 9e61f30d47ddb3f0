"""Against a copy of Copernicus's layout on loopback, with small synthetic tiles of a tilted plane."""

import math

import numpy as np
import pandas as pd
import pytest
import rasterio

import nowcast
from nowcast import NowcastError, NowcastWarning
from nowcast.sources import http
from tests.servers import serve

ROWS = 60
BOX = (8.9, 49.9, 9.1, 50.1)
LAND = {"N49_00_E008": (49, 8), "N49_00_E009": (49, 9), "N50_00_E008": (50, 8), "N50_00_E009": (50, 9)}


def plane(lat, lon):
    return 4000 + 30 * lat + 500 * ((lon + 90) % 180 - 95)


def tile(south, west):
    """Centres lie on whole degrees, without the south row and the east column."""
    columns = ROWS if -50 <= south < 50 else ROWS * 2 // 3
    lat, lon = south + 1 - np.arange(ROWS) / ROWS, west + np.arange(columns) / columns
    transform = rasterio.Affine(1 / columns, 0, west - 0.5 / columns, 0, -1 / ROWS, south + 1 + 0.5 / ROWS)
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", columns, ROWS, 1, "EPSG:4326", transform, "float32") as file:
            file.write(plane(lat[:, None], lon).astype("float32"), 1)
        return memory.read()


def bucket(places, spacing=30):
    names = {f"Copernicus_DSM_COG_{spacing}_{place}_00_DEM": corner for place, corner in places.items()}
    files = {f"{name}/{name}.tif": tile(*corner) for name, corner in names.items()}
    return files | {"tileList.txt": "\r\n".join(names).encode()}


def read(path):
    with rasterio.open(path) as file:
        lon, lat = file.transform * np.meshgrid(np.arange(file.width) + 0.5, np.arange(file.height) + 0.5)
        return lat, lon, file.read(1)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(http, "PAUSES", (0,))


@pytest.mark.parametrize("spacing", [30, 10])
def test_tiles_of_two_widths_join_without_a_seam(tmp_path, spacing):
    with serve(bucket(LAND, spacing)) as site:
        nowcast.fetch("dem", tmp_path / "dem.tif", bbox=BOX, url=site.url)
        nowcast.fetch("dem", tmp_path / "dem.tif", bbox=BOX, url=site.url)
        assert len(site.requests) == 5
        with pytest.raises(NowcastError, match="not fetched for this box"):
            nowcast.fetch("dem", tmp_path / "dem.tif", bbox=(8, 49, 10, 51), url=site.url)
    lat, lon, heights = read(tmp_path / "dem.tif")
    np.testing.assert_allclose(heights, plane(lat, lon), atol=0.01)
    assert [path.name for path in tmp_path.iterdir()] == ["dem.tif"]


@pytest.mark.filterwarnings("error::nowcast.NowcastWarning")
def test_the_horizon_has_its_reach_across_the_date_line(tmp_path):
    with serve(bucket({"S17_00_E179": (-17, 179), "S17_00_W180": (-17, -180)})) as site:
        nowcast.fetch("dem", tmp_path / "dem.tif", bbox=(179.9, -16.9, -179.9, -16.6), url=site.url)
    lat, lon, heights = read(tmp_path / "dem.tif")
    np.testing.assert_allclose(heights, np.where(lat > -17 + 1e-6, plane(lat, lon), 0), atol=0.01)
    stations = pd.DataFrame({"station": ["w", "e"], "latitude": -16.6, "longitude": [179.9, -179.9]})
    horizons = nowcast.horizon(stations, tmp_path / "dem.tif", azimuths=4, backend="torch")
    slope = np.degrees(np.arctan(500 / 106_700))
    np.testing.assert_allclose(horizons["horizon_elevation"].sel(azimuth=90), slope, atol=0.06)


@pytest.mark.parametrize(
    ("part", "how", "words"),
    [
        ("N50_00_E009", 404, "not sea"),
        ("N50_00_E009", 403, "403"),
        ("N50_00_E009", 503, "503"),
        ("N50_00_E009", "page", "expected a GeoTIFF"),
        ("N50_00_E009", tile(50, 9)[:-500], "expected a GeoTIFF"),
        ("N50_00_E009", tile(10, 9), "expected a GeoTIFF"),
        ("tileList", "page", "expected names"),
        ("", 404, "neither tileList.txt nor a tile"),
    ],
    ids=range(8),
)
def test_a_failing_server_is_not_sea(tmp_path, part, how, words):
    with serve(bucket(LAND)) as site:
        site.fail(part, how, math.inf)
        with pytest.raises(NowcastError, match=words):
            nowcast.fetch("dem", tmp_path / "dem.tif", bbox=BOX, url=site.url)
        assert not (tmp_path / "dem.tif").exists()
        site.faults.clear()
        site.requests.clear()
        nowcast.fetch("dem", tmp_path / "dem.tif", bbox=BOX, url=site.url)
    assert len(site.requests) == (2 if "N50" in part else 5)


def test_without_a_list_the_sea_is_a_guess(tmp_path):
    with serve(bucket({"N49_00_E008": (49, 8)})) as site:
        with pytest.raises(NowcastError, match="only sea"):
            nowcast.fetch("dem", tmp_path / "dem.tif", bbox=(-30, 30, -29, 31), url=site.url)
        del site.files["tileList.txt"]
        with pytest.warns(NowcastWarning, match="3 absent tiles"):
            nowcast.fetch("dem", tmp_path / "dem.tif", bbox=BOX, url=site.url)
