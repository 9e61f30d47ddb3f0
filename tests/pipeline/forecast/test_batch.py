import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nowcast
from nowcast import NowcastError, NowcastWarning
from nowcast.cli import main


@pytest.fixture(autouse=True)
def archive(tmp_path, monkeypatch):
    """Synthetic frames from 08:15 to 13:00; those from 10:15 to 11:00 are empty."""
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2026-06-21T08:15", "2026-06-21T13:00", freq="15min", unit="ns")
    values = np.random.default_rng(0).uniform(100, 600, (len(times), 16, 20)).astype("f4")
    values[8:12] = np.nan
    coords = {"time": times, "lat": 46 + np.arange(16) / 20, "lon": 7 + np.arange(20) / 20}
    xr.Dataset({"ghi": (("time", "lat", "lon"), values, {"units": "W m-2"})}, coords).to_netcdf("in.nc")


def run(line, source="in.nc"):
    with pytest.raises(SystemExit) as stop:
        main(["forecast", source, "--out", "f.zarr", "--model", "persistence", "--steps", "2", *line.split()])
    return stop.value.code


def clocks(store):
    return " ".join(store.indexes["init_time"].strftime("%H:%M"))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", "13:00"),
        ("--time 2026-06-21T12:00Z --time 2026-06-21T11:30+02:00 --time 2026-06-21T12:00", "09:30 12:00"),
        ("--times times.txt", "09:00 12:15"),
        ("--start 2026-06-21T12:30Z", "12:30 12:45 13:00"),
        ("--start 2026-06-21T09:15Z --end 2026-06-21T09:45Z --every 30min", "09:15 09:45"),
        ("--end 2026-06-21T10:00Z --every 1h", "09:00 10:00"),
    ],
)
def test_ways_to_choose_times(tmp_path, flags, expected):
    (tmp_path / "times.txt").write_text("2026-06-21T12:15Z\n2026-06-21T09:00Z\n")
    assert run(flags) == 0
    assert clocks(xr.open_zarr("f.zarr")) == expected


def test_skipped_times_are_listed_and_absent(capsys):
    assert run("--start 2026-06-21T08:00Z --every 1h") == 0
    store, printed = xr.open_zarr("f.zarr"), capsys.readouterr().err
    skipped = json.loads(store.attrs["skipped"])
    assert clocks(store) == "09:00 10:00 12:00 13:00"
    assert list(skipped) == ["2026-06-21T08:00Z", "2026-06-21T11:00Z"]
    assert all(f"Skipped {time}: {reason}" in printed for time, reason in skipped.items())


def test_store_holds_what_single_forecasts_give():
    stations = pd.DataFrame(
        {"station": ["007", "Zürich"], "latitude": 46.3, "longitude": [7.2, 7.6], "capacity": 5, "zone": ["a", "b"]}
    )
    options = {"steps": 2, "members": 3, "seed": 4, "stations": stations}
    times = ["2026-06-21T09:00Z", "2026-06-21T11:00Z", "2026-06-21T12:00Z"]
    with pytest.warns(NowcastWarning, match="1 of 3 times"):
        store = nowcast.forecast_batch("in.nc", "f.zarr", times=times, **options)
    single = nowcast.forecast("in.nc", time=times[2], **options)
    xr.testing.assert_allclose(store.isel(init_time=[1]), single, rtol=1e-5, atol=1e-4)
    assert store.attrs.items() >= single.attrs.items()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--time 2026-06-21T11:00Z", "2026-06-21T11:00Z"),
        ("--time 2026-06-21T11:00Z --time 2020-01-01T00:00Z", "None of the 2 times"),
        ("--time noon", "not a time"),
        ("--times absent.txt", "absent.txt"),
        ("--time 2026-06-21T09:00Z --every 1h", "not both"),
        ("--time 2026-06-21T09:00Z --times t.txt", "not both"),
        ("--start 2026-06-21T10:00Z --end 2026-06-21T09:00Z", "after --end"),
        ("--start 2026-06-22T10:00Z", "No frame lies in the range"),
        ("--every 60", "with a unit"),
        ("--start 2000-01-01 --every 1s", "1,000,000"),
        ("--set colour=red", "colour"),
        ("--out in.nc --overwrite", "an input"),
    ],
)
def test_mistakes_exit_2_and_leave_nothing(tmp_path, capsys, flags, cause):
    assert run(flags) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


def test_store_is_replaced_only_on_request_and_on_success():
    assert run("") == 0
    assert run("--time 2026-06-21T09:00Z") == 2
    assert run("--time 2026-06-21T11:00Z --overwrite") == 2
    assert clocks(xr.open_zarr("f.zarr")) == "13:00"
    assert run("--time 2026-06-21T09:00Z --overwrite") == 0
    assert clocks(xr.open_zarr("f.zarr")) == "09:00"


def test_reading_options_are_those_of_open_fields():
    store = nowcast.forecast_batch("in.nc", "f.zarr", "persistence", steps=1, coarsen=2, clear_sky="ineichen")
    assert (store.sizes["lat"], store.sizes["lon"], store.attrs["clear_sky"]) == (8, 10, "ineichen")


def test_a_batch_names_a_truncated_file_and_goes_on_but_one_forecast_does_not(tmp_path, capsys):
    (folder := tmp_path / "hourly").mkdir()
    for hour, frames in xr.load_dataset("in.nc").groupby("time.hour"):
        frames.to_netcdf(folder / f"{hour:02}.nc")
    (folder / "12.nc").write_bytes((folder / "12.nc").read_bytes()[:3000])
    for source, flags in [("hourly", ""), ("hourly", "--time 2026-06-21T09:00Z"), ("hourly/12.nc", "--every 1h")]:
        assert run(flags, source) == 2
        assert "12.nc cannot be read" in capsys.readouterr().err
    assert run("--every 1h", "hourly") == 0
    assert "12.nc cannot be read" in capsys.readouterr().err
    store = xr.open_zarr("f.zarr")
    assert clocks(store) == "09:00 10:00 12:00"  # The last from three frames.
    assert list(json.loads(store.attrs["unreadable"])) == [str(folder / "12.nc")]
    assert [time[11:16] for time in json.loads(store.attrs["skipped"])] == ["11:00", "13:00"]


def test_more_workers_than_the_memory_holds_are_refused(monkeypatch, capsys):
    monkeypatch.setattr("nowcast.core.limits.machine_memory", lambda: 1_600_000_000)
    assert run("--every 15min --workers 4") == 2
    assert "Give --workers 3" in capsys.readouterr().err


def test_empty_list_is_not_the_newest_frame():
    with pytest.raises(NowcastError, match="empty"):
        nowcast.forecast_batch("in.nc", "f.zarr", times=[])
