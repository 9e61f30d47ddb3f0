"""How the default nowcaster's time and memory grow with the grid, on synthetic fields: python evaluate/scaling.py"""

import math
import resource
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from reference import print_table
from speed import seconds

import nowcast

SHAPES = [(384, 512), (1216, 1620), (2600, 2600)]  # The last is SARAH's disc.
TIMES = pd.date_range("2026-06-21T11:15", periods=4, freq="15min")


def fields_of(rows: int, columns: int) -> xr.Dataset:
    """Drifting waves at SARAH's 0.05 degrees: the cost does not depend on what the clouds look like."""
    lat, lon = ((np.arange(side) - side / 2 + 0.5) * 0.05 for side in (rows, columns))
    frames = [0.6 + 0.3 * np.outer(np.sin(5 * lat), np.sin(7 * lon - step)).astype("f4") for step in range(4)]
    index = xr.Variable(("time", "lat", "lon"), frames, {"units": "1"})
    return nowcast.open_fields(xr.Dataset({"clearsky_index": index}, {"time": TIMES, "lat": lat, "lon": lon}))


if __name__ == "__main__":
    rows = []
    for shape in SHAPES:
        elapsed = seconds(partial(nowcast.forecast, fields_of(*shape), device="cpu"), 5 if shape[0] < 2000 else 1)
        peak, pixels = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, math.prod(shape)
        rows.append((f"{shape[0]} x {shape[1]}", elapsed, elapsed / (pixels * math.log(pixels)), peak))
    table = pd.DataFrame(rows, columns=["grid", "seconds", "over N log N", "peak GB"])
    print_table(table.assign(**{"over N log N": table["over N log N"] / table["over N log N"][0]}))
