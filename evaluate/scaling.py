"""How the default nowcaster's time and memory grow with the grid, on synthetic fields: python evaluate/scaling.py"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from reference import print_table
from speed import race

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
    calls = {f"{shape[0]} x {shape[1]}": partial(nowcast.forecast, fields_of(*shape), device="cpu") for shape in SHAPES}
    table, pixels = race(calls), np.prod(SHAPES, axis=1)
    cost = table["seconds"] / (pixels * np.log(pixels))
    print_table(table.assign(**{"over N log N": cost / cost.iloc[0]}).reset_index(names="grid"))
