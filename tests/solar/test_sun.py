import numpy as np
import pandas as pd
import pvlib
import pytest

from nowcast import NowcastError
from nowcast.solar.clearsky import clear_sky, clearsky_index
from nowcast.solar.position import cos_zenith, solar_position
from nowcast.solar.tables import table_altitude

TIMES = pd.date_range("2019-12-25", "2021-01-10", freq="1111min", tz="UTC")
LAT, LON = np.array([-33.9, 0.1, 19.25, 46.8, 69.6]), np.array([-116.0, 9.8, 109.5, 179.9])


def places():
    return [(i, j, pvlib.location.Location(a, o)) for i, a in enumerate(LAT) for j, o in enumerate(LON)]


def test_altitude_is_pvlibs():
    rng = np.random.default_rng(0)
    lat, lon = np.round(rng.uniform(43, 49, 200) * 4) / 4, np.round(rng.uniform(3, 14, 200) * 4) / 4
    expected = [pvlib.location.lookup_altitude(a, o) for a, o in zip(lat, lon, strict=True)]
    np.testing.assert_array_equal(table_altitude(lat, lon), expected)
    assert table_altitude(36.6, 244.0) == pvlib.location.lookup_altitude(36.6, -116.0)


def test_position_is_pvlibs():
    zenith, azimuth = solar_position(TIMES, LAT[:, None], LON, table_altitude(LAT[:, None], LON))
    cosine = cos_zenith(TIMES, LAT[:, None], LON)
    for i, j, place in places():
        sun = place.get_solarposition(TIMES)
        np.testing.assert_allclose(zenith[:, i, j], sun.apparent_zenith, atol=1e-3)
        np.testing.assert_allclose((azimuth[:, i, j] - sun.azimuth + 180) % 360, 180, atol=1e-2)
        np.testing.assert_allclose(cosine[:, i, j], np.cos(np.radians(sun.zenith)), atol=1e-4)


@pytest.mark.parametrize(("ours", "theirs"), [("solis", "simplified_solis"), ("ineichen", "ineichen")])
def test_clear_sky_is_pvlibs_at_every_point(ours, theirs):
    clear = clear_sky(TIMES, LAT[:, None], LON, table_altitude(LAT[:, None], LON), model=ours)
    assert clear.dtype == np.float32
    for i, j, place in places():
        extra = {"pressure": pvlib.atmosphere.alt2pres(place.altitude)} if ours == "solis" else {}
        expected = place.get_clearsky(TIMES, model=theirs, **extra).ghi
        np.testing.assert_allclose(clear[:, i, j], expected, atol=0.08)
        assert (clear[expected.to_numpy() == 0, i, j] < 1e-2).all()


def test_a_grid_larger_than_one_block_equals_its_points():
    lat, lon = np.linspace(40, 50, 300), np.linspace(0, 10, 300)
    grid = clear_sky(TIMES[:3], lat[:, None], lon, 500)
    np.testing.assert_allclose(grid[:, -1, -1], clear_sky(TIMES[:3], 50, 10, 500), rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize(("label", "first"), [("end", "04:00:30"), ("start", "05:00:30")])
def test_clear_sky_is_averaged_over_the_interval(label, first):
    minutes = pd.date_range(f"2020-06-01 {first}", periods=60, freq="1min")
    mean = clear_sky(["2020-06-01 05:00"], 47, 8, 0, interval=pd.Timedelta("1h"), label=label)
    assert mean[0] == pytest.approx(clear_sky(minutes, 47, 8, 0).mean(), abs=0.2)


def test_the_index_is_missing_in_the_dark_pixel_by_pixel():
    np.testing.assert_array_equal(clearsky_index(np.array([0, 5, 50]), np.array([0, 10, 100])), [np.nan, np.nan, 0.5])


def test_an_unknown_model_is_refused():
    with pytest.raises(NowcastError, match="solis or ineichen"):
        clear_sky(TIMES, 0, 0, 0, model="bird")
