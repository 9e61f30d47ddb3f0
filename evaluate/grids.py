"""Satellites' own grids: where real files' pixels are placed, and what a region of a synthetic full disc costs."""

import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from pyproj import Transformer
from reference import DATA, print_table, require

import nowcast

NATIVE = DATA / "fields/native"
SIDE, STEP = 5424, 5.6e-5
BOXES = {"10 x 10 degrees": (-100, 30, -90, 40), "Contiguous United States": (-125, 24, -66, 50)}
READ = """
import re, sys, time, nowcast
fields = nowcast.open_fields(sys.argv[1], bbox=sys.argv[2:])
clock = [time.process_time()]
for frame in range(2):
    assert fields.ghi[frame].notnull().all()
    clock.append(time.process_time())
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
print("{} x {}".format(*fields.altitude.shape), f"{peak:.2f}", sep=",", end=",")
print(f"{clock[1] - clock[0]:.2f}", f"{clock[2] - clock[1]:.2f}", sep=",")
"""


def pixel_numbers(data: xr.Dataset, variable: str) -> list[xr.DataArray]:
    """The row and the column of the file that each regridded pixel came from, read in place of the irradiance."""
    field = data[variable]
    attrs = {key: field.attrs[key] for key in ("area", "grid_mapping") if key in field.attrs} | {"units": "W m-2"}
    return [
        nowcast.open_fields(data.drop_vars(variable).assign(ghi=(("y", "x"), numbers, attrs))).ghi[0].load()
        for numbers in np.indices((data.sizes["y"], data.sizes["x"]), dtype=float)
    ]


def seviri_errors() -> np.ndarray:
    """Against the file's British National Grid coordinates, at each pixel over Britain."""
    data = xr.open_zarr(NATIVE / "seviri_geostationary.zarr").isel(time=0, variable=0)
    lon, lat = Transformer.from_crs(27700, 4326, always_xy=True).transform(data.x_osgb.values, data.y_osgb.values)
    britain = (lat > 50) & (lat < 59) & (lon > -7) & (lon < 2)
    at = {"lat": xr.DataArray(lat[britain]), "lon": xr.DataArray(lon[britain])}
    rows, columns = (numbers.interp(at).values for numbers in pixel_numbers(data, "data"))
    return np.asarray(np.hypot(*(np.array([rows, columns]) - np.nonzero(britain))))


def goes_errors(path: Path, variable: str) -> np.ndarray:
    """Against the centre of the sector that the file states."""
    data = xr.open_dataset(path)
    stated = data["geospatial_lat_lon_extent"].attrs
    at = {axis: float(stated[f"geospatial_{axis}_center"]) for axis in ("lat", "lon")}
    found = np.array([numbers.interp(at).item() for numbers in pixel_numbers(data, variable)])
    return np.array([np.hypot(*(found - (np.array(data[variable].shape) - 1) / 2))])


def write_disc(path: Path, minute: int) -> None:
    """In the layout of NOAA's ABI-L2-DSRF, with noise for values."""
    with netCDF4.Dataset(path, "w") as file:
        file.time_coverage_start = f"2026-06-21T18:{minute:02}:00Z"
        for axis, sign in (("y", -1), ("x", 1)):
            file.createDimension(axis, SIDE)
            file.createVariable(axis, "f8", (axis,))[:] = sign * STEP * (np.arange(SIDE) - (SIDE - 1) / 2)
            file[axis].units = "rad"
        view = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}
        file.createVariable("view", "i4").setncatts(view | {"longitude_of_projection_origin": -75.0})
        for name, kind, top in (("DSR", "u2", 1000), ("DQF", "u1", 1)):
            variable = file.createVariable(name, kind, ("y", "x"), zlib=True, complevel=1, chunksizes=(24, SIDE))
            variable[:] = np.random.default_rng(minute).integers(top, size=(SIDE, SIDE), dtype=kind)
        standard_name = "surface_downwelling_shortwave_flux_in_air"
        file["DSR"].setncatts({"units": "W m-2", "grid_mapping": "view", "standard_name": standard_name})


def main() -> None:
    require(NATIVE)
    errors = {"SEVIRI": seviri_errors()}
    for product, variable in (("ACMM1", "BCM"), ("LSTM2", "LST")):
        errors[f"GOES-16 {product}"] = goes_errors(next(NATIVE.glob(f"OR_ABI-L2-{product}*")), variable)
    rows = [[name, str(e.size), f"{np.median(e):.3f}", f"{e.max():.3f}"] for name, e in errors.items()]
    print_table(pd.DataFrame(rows, columns=["File", "Points", "Median error, pixels", "Largest"]))
    with tempfile.TemporaryDirectory() as folder:
        for minute in (0, 10):
            write_disc(Path(folder) / f"OR_ABI-L2-DSRF-{minute}.nc", minute)
        rows = []
        for name, box in BOXES.items():
            printed = subprocess.check_output([sys.executable, "-c", READ, folder, *map(str, box)], text=True)
            rows.append([name, *printed.strip().split(",")])
    print_table(
        pd.DataFrame(rows, columns=["Box", "Pixels", "Peak of the process, GB", "CPU s, first frame", "Next frame"])
    )


if __name__ == "__main__":
    main()
