"""Means over each provider's period, made from hourly values that are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from nowcast.core.errors import CannotForecast, NowcastError
from nowcast.core.grid import Grid
from nowcast.io.nwp import open_nwp
from nowcast.solar.clearsky import clear_sky

HOUR = pd.Timedelta("1h")
GFS = "Average over the previous 1-6 hours, reset every 6-hour forecast step."


def means(period, start="2026-04-10T00:00", west=8.0, stride=1, hours=36, **attrs):
    """A cloudy run, and the true mean of each of its intervals."""
    start, lat, lon = pd.Timestamp(start), np.array([40.0, 40.5]), west + np.array([0, 0.5])
    clear = clear_sky(pd.date_range(start, periods=hours, freq="h"), lat[:, None], lon, 0, interval=HOUR, label="start")
    index = 0.6 + 0.25 * np.sin(np.arange(hours) / 2)[:, None, None]
    total = np.insert((clear * index).cumsum(axis=0), 0, 0, axis=0)
    steps = np.arange(stride, hours + 1, stride)
    begins = {"step": steps - stride, "6h": (steps - 1) // 6 * 6, "run": 0 * steps}[period]
    stored = (total[steps] - total[begins]) / (steps - begins)[:, None, None]
    axes = {"step": pd.to_timedelta(steps, unit="h"), "latitude": lat, "longitude": lon}
    dataset = xr.Dataset({"dswrf": (tuple(axes), stored, {"units": "W m-2", **attrs})}, axes | {"time": start})
    return dataset, (total[steps] - total[steps - stride]) / stride


def read(source, period=None):
    archive = open_nwp(source, period)
    run = archive.runs[0]
    return archive.read(run, start=run, end=archive.reach(run), cover=archive.areas(run)[0]).ghi[0]


@pytest.mark.parametrize("period", ["step", "6h", "run"])
@pytest.mark.parametrize(("hour", "west", "stride"), [(0, 8, 1), (6, -110, 3), (18, 135, 3), (12, 280, 1)])
def test_the_sun_tells_the_period(period, hour, west, stride):
    dataset, truth = means(period, f"2026-04-10T{hour:02}:00", west, stride)
    np.testing.assert_allclose(read(dataset), truth, atol=0.1)


def test_a_morning_needs_its_attributes_or_the_option():
    morning = {"west": -30, "stride": 3, "hours": 12}
    dataset, truth = means("6h", **morning)
    with pytest.raises(NowcastError, match="--nwp-means"):
        read(dataset)
    for found in (read(dataset, "6h"), read(means("6h", **morning, comment=GFS)[0])):
        np.testing.assert_allclose(found, truth, atol=0.1)
    with pytest.raises(NowcastError, match="cannot be 'day'"):
        read(dataset, "day")


def test_the_sun_overrules_a_comment_that_outlived_a_conversion():
    dataset, truth = means("step", comment=GFS)
    np.testing.assert_allclose(read(dataset), truth, atol=0.1)


def write_grib(path, dataset, span, centre, number, template=8):
    codes = pytest.importorskip("eccodes")
    with path.open("ab") as file:
        for step, values in enumerate(dataset.dswrf.values, 1):
            handle = codes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            corners = {"latitudeOfFirst": 40, "latitudeOfLast": 40.5, "longitudeOfFirst": 8, "longitudeOfLast": 8.5}
            keys = {"centre": centre, "productDefinitionTemplateNumber": template, "typeOfStatisticalProcessing": 0}
            keys |= {"parameterCategory": 4, "parameterNumber": number, "dataDate": 20260410, "dataTime": 0}
            keys |= {"stepRange": f"{(step - 1) // span * span}-{step}", "Ni": 2, "Nj": 2, "jScansPositively": 1}
            keys |= {f"{corner}GridPointInDegrees": float(value) for corner, value in corners.items()}
            keys |= {"iDirectionIncrementInDegrees": 0.5, "jDirectionIncrementInDegrees": 0.5, "bitsPerValue": 24}
            for key, value in keys.items():
                codes.codes_set(handle, key, value)
            codes.codes_set_values(handle, values.ravel())
            codes.codes_write(handle, file)
            codes.codes_release(handle)


@pytest.mark.parametrize("template", [8, 11], ids=["GFS", "GEFS"])
def test_noaa_grib_without_its_upward_flux_and_ensemble_mean(template, tmp_path):
    dataset, truth = means("6h", hours=18)
    write_grib(tmp_path / "run", dataset, 6, "kwbc", 192, template)
    write_grib(tmp_path / "run", dataset / 5, 6, "kwbc", 193, template)
    write_grib(tmp_path / "geavg", dataset / 2, 6, "kwbc", 192, 12)
    np.testing.assert_allclose(read(tmp_path), truth, atol=0.1)


def test_icon_grib_is_direct_plus_diffuse(tmp_path):
    dataset, truth = means("run", hours=18)
    write_grib(tmp_path / "direct.grib2", 0.7 * dataset, 99, "edzw", 198)
    with pytest.raises(CannotForecast, match="only the direct"):
        read(tmp_path)
    write_grib(tmp_path / "diffuse.grib2", 0.3 * dataset, 99, "edzw", 199)
    np.testing.assert_allclose(read(tmp_path), truth, atol=0.1)


def test_real_gefs_from_wgrib2(data):
    # Stored: 130, 63, 0, 0, 190, 489, 1020, 871. Every second is twice itself less the one before.
    found = read(data / "nwp/other/gefs/2019/05/15/00/gefs_c00.nc")[:8, 0, 0]
    np.testing.assert_allclose(found, [130, 0, 0, 0, 190, 788, 1020, 722])


def test_a_night_of_zeros_is_sound_and_a_day_of_them_is_not():
    zeros = means("step")[0]
    zeros.dswrf[:] = 0
    archive, run = open_nwp(zeros), pd.Timestamp("2026-04-10")
    cover = Grid(zeros.latitude.values, zeros.longitude.values)
    assert not archive.read(run, start=run + 19 * HOUR, end=run + 28 * HOUR, cover=cover).ghi.any()
    with pytest.raises(CannotForecast, match="zeros in daylight"):
        archive.read(run, start=run + 9 * HOUR, end=run + 10 * HOUR, cover=cover)
