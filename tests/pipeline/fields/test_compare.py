import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nowcast
from nowcast.cli import main
from tests.field_samples import sample, save


def ramp(start, frames, freq, label="instant", offset=0.0):
    """Irradiance that rises by 1 W m-2 a minute, so that an interval's mean is the value at its middle."""
    data = sample(f"2024-06-01T{start}", frames, freq)
    middle = data.indexes["time"] + {"instant": 0, "start": 0.5, "end": -0.5}[label] * pd.Timedelta(freq)
    data["SIS"][:] = offset + (60 * middle.hour + middle.minute + middle.second / 60).to_numpy()[:, None, None]
    return nowcast.open_fields(data, label=label)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["compare", *map(str, arguments)])
    return stop.value.code


def test_the_maps_are_mean_differences_of_block_means():
    random = np.random.default_rng(0)
    fine = sample()
    fine["SIS"][:] = random.uniform(100, 800, fine.SIS.shape)
    blocks = fine.coarsen(lat=2, lon=2).mean()
    error = random.normal(5, 20, blocks.SIS.shape)
    error[0, 1, 1] = np.nan
    maps = nowcast.compare(fine, blocks.copy(data={"SIS": blocks.SIS.values - error}))
    np.testing.assert_allclose(maps.mad, np.nanmean(abs(error), axis=0), atol=0.2)
    np.testing.assert_allclose(maps.mbd, np.nanmean(error, axis=0), atol=0.2)
    np.testing.assert_array_equal(maps["count"], np.isfinite(error).sum(axis=0))


@pytest.mark.parametrize(
    ("first", "second", "times"),
    [
        (("09:00", 13, "10min"), ("09:00", 9, "15min"), 5),
        (("09:00", 13, "10min"), ("10:00", 3, "1h", "end"), 2),
        (("09:00", 8, "15min", "start"), ("10:00", 2, "1h", "end"), 2),
        (("09:00", 4, "30min", "start"), ("09:30", 4, "30min", "end"), 4),
        (("09:00", 12, "10min", "start"), ("09:00", 3, "1h"), 1),
        (("09:00", 9, "15min"), ("09:12", 4, "30min"), 4),
    ],
)
def test_cadences_and_labels_add_no_difference(first, second, times):
    brighter, darker = ramp(*first, offset=7), ramp(*second)
    for maps, bias in ((nowcast.compare(brighter, darker), 7), (nowcast.compare(darker, brighter), -7)):
        np.testing.assert_allclose(maps.mbd, bias, atol=1e-2)
        np.testing.assert_allclose(maps.mad, 7, atol=1e-2)
        assert maps.attrs["times"] == times


def test_an_interval_with_a_missing_frame_is_left_out():
    maps = nowcast.compare(ramp("09:00", 13, "10min").drop_isel(time=2), ramp("10:00", 2, "1h", "end"))
    assert maps.attrs["period"] == "2024-06-01T11:00Z to 2024-06-01T11:00Z"


def test_night_is_left_out():
    first = sample("2024-06-01T00:00", 2, "12h")
    second = first.copy(deep=True)
    second["SIS"][1] -= 10
    np.testing.assert_allclose(nowcast.compare(first, second).mad, 10)


def test_the_command_writes_the_maps_and_a_page_in_which_names_stay_text(tmp_path, capsys):
    first, second = save(sample(base=130), tmp_path / "<b>.nc"), save(sample(), tmp_path / "b.nc")
    assert run(first, second, "--out", tmp_path / "out", "--label", "auto", "--label", "instant") == 0
    assert "30.0 30.0" in " ".join(capsys.readouterr().out.split())
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out" / "maps.nc").mbd, 30)
    assert "&lt;b&gt;.nc" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("other", "flags", "cause"),
    [
        ({"lat": 20.0}, [], "no pixel in common"),
        ({"start": "2023-06-01T10:00"}, [], "no time in common"),
        ({"start": "2024-06-01T00:00"}, [], "in daylight"),
        ({}, ["--spacing", "0"], "--spacing"),
    ],
)
def test_products_that_do_not_overlap_are_refused(tmp_path, capsys, other, flags, cause):
    first, second = save(sample("2024-06-01T00:00", 48), tmp_path / "a.nc"), save(sample(**other), tmp_path / "b.nc")
    assert run(first, second, "--out", tmp_path / "out", *flags) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert "b.nc" in message
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nc", "b.nc"]
