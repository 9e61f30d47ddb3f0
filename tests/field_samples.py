"""Synthetic fields in which every value is different, so that any misplaced pixel shows."""

import numpy as np
import pandas as pd
import xarray as xr


def sample(start="2024-06-01T10:00", frames=4, freq="15min", lat=46.0, lon=7.0, shape=(6, 8), name="SIS", base=100):
    values = base + np.arange(frames * shape[0] * shape[1], dtype="float32").reshape(frames, *shape)
    coords = {
        "time": pd.date_range(start, periods=frames, freq=freq, unit="ns"),
        "lat": lat + 0.05 * np.arange(shape[0]),
        "lon": lon + 0.05 * np.arange(shape[1]),
    }
    return xr.Dataset({name: (("time", "lat", "lon"), values, {"units": "W m-2"})}, coords)


def save(dataset, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".zarr":
        dataset.to_zarr(path, consolidated=False, **options)
    else:
        dataset.to_netcdf(path, **options)
    return path


def assert_reads_as(fields, expected):
    np.testing.assert_allclose(fields.ghi.values, expected.SIS.values, rtol=1e-6)
    np.testing.assert_array_equal(fields.time.values, expected.time.values)
    for axis in ("lat", "lon"):
        np.testing.assert_allclose(fields[axis], expected[axis], rtol=0, atol=1e-5)


def assert_same_fields(fields, expected):
    """Equal in all but their source, up to the rounding of a clear sky that each computed for itself."""
    xr.testing.assert_allclose(fields, expected, rtol=1e-5)
    assert fields.attrs | {"source": ""} == expected.attrs | {"source": ""}
