"""Packed stores, against the same forecast unpacked."""

import numpy as np
import pytest
import xarray as xr

import nowcast
from nowcast.io.forecast import files

SMALL = {"steps": 2, "members": 3}


@pytest.fixture(scope="module")
def fields():
    return nowcast.synthetic_fields().sel(time=slice("2026-06-21T09:00", "2026-06-21T11:00"))


def size(store):
    return sum(file.stat().st_size for file in (store / "ghi").rglob("*") if file.is_file())


@pytest.mark.parametrize("chunk_bytes", [2**24, 5000])
def test_plain_xarray_reads_rounded_values_and_gaps(tmp_path, monkeypatch, fields, chunk_bytes):
    monkeypatch.setattr(files, "_CHUNK_BYTES", chunk_bytes)
    forecast, random = nowcast.forecast(fields, **SMALL), np.random.default_rng(0)
    for name, most in (("ghi", 2800), ("clearsky_index", 4)):
        values = random.uniform(0, most, forecast[name].shape).astype("f4")
        values[..., 0, :2] = np.nan, 0
        forecast[name].values = values
    files.write_store(forecast, tmp_path / "f.zarr", pack=True)
    stored = xr.open_zarr(tmp_path / "f.zarr")
    for name, error in (("ghi", 0.5), ("clearsky_index", 0.000501)):
        assert stored[name].dtype == np.float32
        np.testing.assert_allclose(stored[name], forecast[name], rtol=0, atol=error)
        assert (stored[name][..., 0, 1] == 0).all()
    np.testing.assert_array_equal(stored["quality"], forecast["quality"])


def test_batch_and_watcher_pack(tmp_path, fields):
    plain = nowcast.forecast_batch(fields, tmp_path / "plain.zarr", **SMALL)
    packed = nowcast.forecast_batch(fields, tmp_path / "packed.zarr", pack=True, **SMALL)
    np.testing.assert_array_equal(packed["ghi"], plain["ghi"].round())
    assert size(tmp_path / "packed.zarr") < 0.4 * size(tmp_path / "plain.zarr")
    fields.to_netcdf(tmp_path / "frames.nc")
    nowcast.watch(tmp_path / "frames.nc", tmp_path / "live", once=True, pack=True, **SMALL)
    live = nowcast.open_forecast(tmp_path / "live/latest/forecast.zarr")["ghi"]
    np.testing.assert_array_equal(live, live.round())
    np.testing.assert_allclose(live, plain["ghi"], atol=0.51)
