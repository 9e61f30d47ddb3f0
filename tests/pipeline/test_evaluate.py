import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scores.continuous import additive_bias, mae, rmse
from scores.probability import crps_for_ensemble

import nowcast
from nowcast import NowcastError, NowcastWarning
from nowcast.cli import main
from nowcast.core.names import GRID_DIMS
from nowcast.verify import cases

GRID = {"lat": np.linspace(46, 46.5, 6), "lon": np.linspace(7, 7.7, 8)}
NOON = pd.date_range("2026-06-21T10:00", periods=3, freq="1h", unit="ns")
LEADS = pd.to_timedelta([1, 2], unit="h").as_unit("ns")


@pytest.fixture
def truth():
    times = pd.date_range("2026-06-21", periods=24, freq="1h", unit="ns")
    values = np.random.default_rng(0).uniform(100, 700, (24, 6, 8)).astype("f4")
    values[(times.hour < 4) | (times.hour > 19)] = 0
    values[:, 2, 3] = np.nan
    return xr.Dataset({"ghi": (("time", "lat", "lon"), values, {"units": "W m-2"})}, {"time": times, **GRID})


def guess(model, times=NOON, members=5):
    values = np.random.default_rng(members).uniform(100, 800, (len(times), 2, members, 6, 8)).astype("f4")
    coords = {"init_time": times, "lead_time": LEADS, "member": range(members), **GRID}
    return xr.Dataset({"ghi": (GRID_DIMS, values)}, coords, {"model": model})


def assert_scores(row, forecast, truth):
    observed = truth.ghi.reindex(time=pd.date_range("2026-06-21", periods=30, freq="1h", unit="ns"))
    observed, members = observed.sel(time=forecast.init_time + forecast.lead_time), forecast.ghi.astype(float)
    expected = [crps_for_ensemble(members, observed, "member")]
    expected += [score(members.mean("member"), observed) for score in (rmse, mae, additive_bias)]
    assert row[["crps", "rmse", "mae", "mbe"]].tolist() == pytest.approx(list(map(float, expected)), rel=1e-5)


@pytest.mark.parametrize("read_bytes", [1, 2**20])
def test_summary_matches_scores(truth, monkeypatch, read_bytes):
    monkeypatch.setattr(cases, "_READ_BYTES", read_bytes)
    forecast, truth = guess("a"), truth.drop_sel(time="2026-06-21T12:00")
    row = nowcast.evaluate(forecast, truth).iloc[0]
    assert_scores(row, forecast, truth)
    assert row[["model", "cases", "units"]].tolist() == ["a", 3, "W m-2"]


def test_night_is_left_out(truth):
    forecast = guess("a", pd.DatetimeIndex(["2026-06-21T00:00", "2026-06-21T10:00", "2026-06-21T18:00"]))
    with pytest.warns(NowcastWarning, match="2 of its 3 init times"):
        row = nowcast.evaluate(forecast, truth).iloc[0]
    assert_scores(row, forecast, truth.where(truth.ghi > 0))


def test_models_share_cases_leads_and_pixels(truth):
    first, second = guess("a"), guess("b", NOON[1:], members=1).isel(lead_time=[1])
    second.ghi[..., 0, 0] = np.nan
    with pytest.warns(NowcastWarning) as caught:
        summary = nowcast.evaluate([first, second], truth)
    assert "b has no forecast at 2 observed pixels" in str(caught[0].message)
    truth.ghi[:, 0, 0] = np.nan
    assert_scores(summary.iloc[0], first.isel(init_time=[1, 2], lead_time=[1]), truth)
    assert_scores(summary.iloc[1], second, truth)
    assert summary.cases.tolist() == [2, 2]


def test_box(truth):
    row = nowcast.evaluate(guess("a"), truth, bbox=(7.15, 46.05, 7.55, 46.35)).iloc[0]
    inside = {"lat": slice(1, 4), "lon": slice(2, 6)}
    assert_scores(row, guess("a").isel(inside), truth.isel(inside))


def test_truth_of_the_index_alone_scores_the_index(truth):
    truth = (truth / 1000).rename(ghi="clearsky_index")
    truth.clearsky_index.attrs = {"units": "1"}
    forecast = guess("a").assign(clearsky_index=lambda f: f.ghi / 1000)
    row = nowcast.evaluate(forecast, truth).iloc[0]
    assert row.units == "1"
    assert_scores(row, forecast / 1000, truth.rename(clearsky_index="ghi"))


@pytest.fixture
def run(tmp_path, monkeypatch, truth):
    monkeypatch.chdir(tmp_path)
    truth.to_netcdf("truth.nc")

    def invoke(forecasts, *flags, out="scores"):
        for name, forecast in forecasts.items():
            forecast.to_zarr(name, zarr_format=2)
        with pytest.raises(SystemExit) as stop:
            main(["evaluate", *forecasts, "--truth", "truth.nc", "--out", out, *flags])
        return stop.value.code

    return invoke


def test_command_writes_a_row_for_each_store(run, truth):
    turned = guess("a").transpose().isel(lat=slice(None, None, -1))
    assert run({"x.zarr": guess("a"), "y.zarr": turned, "z.zarr": guess("=1+1"), "w.zarr": turned.drop_attrs()}) == 0
    summary = pd.read_csv("scores/summary.csv")
    assert summary.columns[:6].tolist() == ["model", "crps", "rmse", "mae", "mbe", "picp"]
    assert summary.model.tolist() == ["a (x)", "a (y)", "'=1+1", "w"]
    assert len(summary.drop(columns="model").drop_duplicates()) == 1
    assert_scores(summary.iloc[1], guess("a"), truth)


def test_namesakes_in_memory_are_numbered(truth):
    assert nowcast.evaluate([guess("a"), guess("a")], truth).model.tolist() == ["a #1", "a #2"]


@pytest.mark.parametrize(
    ("forecasts", "cause"),
    [
        ([guess("a").assign_coords(lon=GRID["lon"] + 0.05)], "Different grids"),
        ([guess("a"), guess("b").isel(lat=slice(3))], "1.zarr has 3 x 8 pixels"),
        ([guess("a", NOON + pd.Timedelta("2D"))], "No common times"),
        ([guess("a", NOON[:1]), guess("b", NOON[1:])], "No common times"),
        ([guess("a", NOON[:1] - pd.Timedelta("10h"))], "in daylight"),
        ([guess("a").rename(ghi="clearsky_index")], "has no ghi"),
    ],
)
def test_mistakes_exit_2_and_leave_nothing(run, tmp_path, capsys, forecasts, cause):
    assert run({f"{place}.zarr": forecast for place, forecast in enumerate(forecasts)}) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.glob("scores*"))


def test_overwrite_spares_the_folder_of_the_forecasts(run, tmp_path, capsys):
    assert run({"runs/f.zarr": guess("a")}, "--overwrite", out="runs") == 2
    assert "an input" in capsys.readouterr().err
    assert (tmp_path / "runs/f.zarr").is_dir()


def test_damaged_store_is_named(truth, tmp_path):
    guess("a").to_zarr(tmp_path / "f.zarr", zarr_format=2)
    (tmp_path / "f.zarr/ghi/0.0.0.0.0").write_bytes(b"cut short")
    with pytest.raises(NowcastError, match="damaged"):
        nowcast.evaluate(tmp_path / "f.zarr", truth)
