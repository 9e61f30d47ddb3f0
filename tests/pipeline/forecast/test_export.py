import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nowcast
from nowcast.cli import main
from nowcast.core.names import STATION_DIMS
from nowcast.io.forecast.writer import ForecastWriter
from nowcast.power.totals import sum_power


@pytest.fixture
def forecast():
    """Two stations whose members mirror each other, so that their total is certain; across a change of clocks."""
    power = np.broadcast_to(np.array([[0, 4], [1, 3], [2, 2], [3, 1], [4, 0]], np.float32), (2, 2, 5, 2))
    power = power * np.array([[1, 2], [3, 4]], np.float32)[..., None, None]
    dataset = xr.Dataset(
        {"power": (STATION_DIMS, power), "station_ghi": (STATION_DIMS, 100 * power)},
        {
            "init_time": pd.to_datetime(["2026-03-29T00:30", "2026-03-29T10:00"]),
            "lead_time": pd.to_timedelta([15, 30], "min"),
            "station": ["007", "=x"],
            "station_zone": ("station", ["Süd", "Süd"]),
        },
    )
    return dataset.merge(sum_power(dataset.power))


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["export", *map(str, arguments)])
    return stop.value.code


def test_a_store_is_exported_in_local_time(tmp_path, forecast):
    writer = ForecastWriter(tmp_path / "f.zarr", forecast.indexes["init_time"])
    for position in range(2):
        writer.write(forecast.isel(init_time=[position]))
    writer.finish()
    assert run(tmp_path / "f.zarr", "--out", tmp_path / "x.csv", "--timezone", "europe/zurich") == 0
    table = pd.read_csv(tmp_path / "x.csv", dtype={"name": str})
    assert len(table) == 2 * 2 * 6
    assert table["name"].unique().tolist() == ["fleet", "Süd", "007", "'=x"]
    assert table["valid_time"][:2].tolist() == ["2026-03-29T01:45:00+01:00", "2026-03-29T03:00:00+02:00"]
    for level in ("fleet", "zone"):
        total = table[table["level"] == level]
        assert total["q05"].tolist() == total["q95"].tolist() == [4, 8, 12, 16]
        assert total["stations"].tolist() == [2] * 4
    ghi = table.query("name == '007' and variable == 'ghi'")[["mean", "q05", "q25", "q50", "q75", "q95"]]
    np.testing.assert_allclose(ghi, np.outer([1, 2, 3, 4], [200, 20, 100, 200, 300, 380]))


def test_irradiance_alone_with_chosen_quantiles(tmp_path, forecast):
    path = nowcast.export(forecast[["station_ghi"]], tmp_path / "x.csv", quantiles=[0.975, 0.025])
    table = pd.read_csv(path)
    assert table.iloc[0, -2:].to_dict() == {"q02.5": 10, "q97.5": 390}
    assert table["init_time"][0] == "2026-03-29T00:30:00+00:00"


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"timezone": "Zurich"}, "Europe/Zurich"), ({"quantiles": [5, 95]}, "from 0 to 1"), ({}, "--stations")],
)
def test_mistakes_leave_no_output(tmp_path, forecast, options, cause):
    gridded = forecast[["station_ghi"]].rename(station_ghi="ghi")
    with pytest.raises(nowcast.NowcastError, match=cause):
        nowcast.export(forecast if options else gridded, tmp_path / "x.csv", **options)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked(tmp_path, forecast):
    (tmp_path / "x.csv").write_text("mine")
    with pytest.raises(nowcast.NowcastError, match="--overwrite"):
        nowcast.export(forecast, tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text() == "mine"
    assert nowcast.export(forecast, tmp_path / "x.csv", overwrite=True).read_bytes().startswith(b"init_time,")
