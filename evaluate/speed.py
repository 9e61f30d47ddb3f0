"""One forecast at 384 x 512 against pysteps in the same run: python evaluate/speed.py [MODEL ...]"""

import contextlib
import io
import resource
import statistics
import sys
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from reference import SEVIRI, print_table

import nowcast
from nowcast.io.model_folder import read_info

TIME = "2020-04-01T13:00"
SECONDS_OF_REPEATS = 60


def seconds(call: Callable[[], object], repeats: int) -> float:
    """The median, after one call that pays for imports. A slow call is repeated less often."""
    affordable = max(1, int(SECONDS_OF_REPEATS / timeit.timeit(call, number=1)))
    return statistics.median(timeit.repeat(call, number=1, repeat=min(repeats, affordable)))


def at_cadence_of(model: str, fields: xr.Dataset) -> xr.Dataset:
    """The same frames, stamped as a trained model needs them. That spoils its skill, but not its speed."""
    if not Path(model, "model.json").is_file():
        return fields
    cadence, init = read_info(model).cadence, pd.Timestamp(TIME)
    frames = (fields.indexes["time"] - init) // pd.Timedelta(fields.attrs["cadence"])
    return fields.assign_coords(time=init + frames * pd.Timedelta(cadence)).assign_attrs(cadence=cadence)


def pysteps_forecast(frames: np.ndarray) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps import motion, nowcasts

        velocity = motion.get_method("LK")(frames)
        nowcasts.get_method("steps")(
            frames[-3:], velocity, 8, n_ens_members=10, n_cascade_levels=7, precip_thr=-1, kmperpixel=2, timestep=15,
            noise_method="nonparametric", vel_pert_method=None, mask_method=None, num_workers=2,
        )  # fmt: skip


if __name__ == "__main__":
    fields, rows = nowcast.open_fields(SEVIRI), []
    for model in sys.argv[1:] or ["solarsteps"]:
        elapsed = seconds(partial(nowcast.forecast, at_cadence_of(model, fields), model, TIME, device="cpu"), 9)
        rows.append((model, elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20))
    frames = fields["clearsky_index"].sel(time=slice(None, TIME))[-4:].to_numpy().astype(float)
    peer = seconds(partial(pysteps_forecast, frames), 3)
    table = pd.DataFrame([*rows, ("pysteps", peer, "")], columns=["model", "seconds", "peak GB of the process"])
    print_table(table.assign(**{"times faster": peer / table["seconds"]}))
