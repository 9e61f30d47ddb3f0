import fsspec
import numpy as np
import pytest
import xarray as xr

from nowcast import NowcastError
from nowcast.io.stores.horizons import horizon_dataset, read_horizons, write_horizons


def own(angles=((0, 10, 20, 30),), station=("a",), azimuth=(0, 90, 180, 270), **attrs):
    variable = (("station", "azimuth"), np.array(angles), attrs)
    return xr.Dataset({"horizon_elevation": variable}, {"station": list(station), "azimuth": list(azimuth)})


def test_a_file_keeps_its_ids_and_angles(tmp_path):
    horizons = horizon_dataset(["007", "NA", "a/ü"], np.arange(24).reshape(3, 8) - 2, [1, 2, 3], [4, 5, 6], height=2)
    write_horizons(horizons, tmp_path / "h.nc")
    xr.testing.assert_identical(read_horizons(tmp_path / "h.nc"), horizons)


@pytest.mark.parametrize(
    "stored",
    [
        own(station=[7]),
        own(station=[b"7"]).transpose(),
        own(station=["7"]).drop_vars("azimuth"),
        own([[20, 30, 0, 10]], [7.0], [-180, -90, 0, 90]),
        own([[0, 10, 20, 30, 0]], ["7"], [0, 90, 180, 270, 360]),
        own(np.radians([[0, 10, 20, 30]]), ["7"], units="radians"),
        own([[0, 5, 10, 20, 30]], ["7"], [0, 45, 90, 180, 270]),
    ],
)
def test_a_users_own_file(tmp_path, stored):
    stored.to_netcdf(tmp_path / "h.nc", format="NETCDF3_64BIT")
    angles = read_horizons(tmp_path / "h.nc")["horizon_elevation"].sel(station="7", azimuth=[0, 90, 180, 270])
    np.testing.assert_allclose(angles, [0, 10, 20, 30], atol=1e-5)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (own().assign_attrs(horizon_format_version=2), "Upgrade"),
        (own().rename(horizon_elevation="h"), "no horizon_elevation"),
        (own().drop_vars("station"), "does not name"),
        (own([[0] * 4] * 2, ["a", "a"]), "'a' twice"),
        (own([[0, np.nan, 0, 0]]), "station 'a'"),
        (own(azimuth=[0, 1.57, 3.14, 4.71]), "round the circle"),
        (own(units="m"), "degrees or radians"),
    ],
)
def test_faults_are_named(stored, message):
    with pytest.raises(NowcastError, match=message):
        read_horizons(stored)


def test_a_file_may_lie_at_a_url(tmp_path):
    horizons = horizon_dataset(["a"], [[1, 2, 3, 4]], [46], [7])
    write_horizons(horizons, tmp_path / "h.nc")
    store = fsspec.filesystem("memory")
    store.put(str(tmp_path / "h.nc"), f"/{tmp_path.name}/h.nc")
    xr.testing.assert_identical(read_horizons(f"memory://{tmp_path.name}/h.nc"), horizons)
    store.rm(f"/{tmp_path.name}", recursive=True)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "h.csv").write_text("station,azimuth\n")
    with pytest.raises(NowcastError, match=r"h\.csv cannot be read"):
        read_horizons(tmp_path / "h.csv")
