import numpy as np
import pytest
import xarray as xr
from scipy.signal import correlate

from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid
from nowcast.io.tables.stations import read_stations
from nowcast.synthetic.weather import synthetic_fields, synthetic_stations


@pytest.fixture(scope="module")
def day():
    return synthetic_fields()


def noon_index(fields):
    return (fields.ghi / fields.ghi_clear).sel(time=slice("2026-06-21T11:00", "2026-06-21T13:00")).values


def test_the_day_is_partly_cloudy_and_the_night_dark(day):
    assert day.ghi.shape == (96, 72, 108)
    assert day.ghi.dtype == np.float32
    assert (day.ghi.isel(time=0) == 0).all()
    assert ((day.ghi >= 0) & (day.ghi <= day.ghi_clear)).all()
    assert (noon_index(day) > 0.9).mean() > 0.1
    assert (noon_index(day) < 0.5).mean() > 0.1


def test_clouds_move_east_and_change_on_the_way(day):
    before, after = (frame - frame.mean() for frame in noon_index(day)[[2, 6]])
    peak = np.unravel_index(correlate(after, before).argmax(), np.multiply(before.shape, 2) - 1)
    north, east = np.subtract(peak, before.shape) + 1
    assert 20 < east * Grid.of(day).spacing_km[1] < 55  # Between the winds of the two layers, in km/h.
    inner = np.s_[15:-15, 20:-20]
    followed = np.roll(before, (north, east), axis=(0, 1))
    assert 0.3 < np.corrcoef(followed[inner].ravel(), after[inner].ravel())[0, 1] < 0.9


def test_other_samplings_see_the_same_weather(day):
    other = synthetic_fields(days=2, cadence="1h", shape=(10, 20))
    assert other.sizes["time"] == 48
    xr.testing.assert_allclose(other.ghi[:24], day.ghi[::4, 31:41, 44:64], atol=0.1)
    assert abs(synthetic_fields(seed=1, cadence="1h", shape=(10, 20)).ghi - other.ghi).max() > 100


def test_weeks_hold_clear_days_and_overcast_ones():
    daily = synthetic_fields(days=28, cadence="3h", shape=(12, 12), spacing=0.2).resample(time="1D").sum()
    index = daily.ghi.sum(["lat", "lon"]) / daily.ghi_clear.sum(["lat", "lon"])
    assert index.min() < 0.5
    assert index.max() > 0.85


@pytest.mark.parametrize("wrong", [{"days": 0}, {"shape": (1, 5)}, {"spacing": -1}, {"cadence": 15}])
def test_impossible_sizes_are_refused(wrong):
    with pytest.raises(NowcastError, match="positive"):
        synthetic_fields(**wrong)


@pytest.mark.parametrize("latitude", [48, -30])
def test_stations_lie_on_the_grid_and_face_the_equator(latitude):
    grid = Grid(latitude + np.arange(3.0), np.arange(4.0))
    stations = read_stations(synthetic_stations(grid, count=50))
    assert len(stations) == 50
    assert grid.contains(stations.latitude, stations.longitude).all()
    assert stations.zone.nunique() == 4
    assert (np.cos(np.radians(stations.azimuth)) * latitude < 0).all()
