"""What scoring costs, on synthetic data: python evaluate/verification_speed.py [crps] [archive] [power]"""

import multiprocessing
import resource
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from reference import print_table

import nowcast
from nowcast.synthetic.weather import synthetic_fields, synthetic_stations

FEW = 12  # Init times; the long archive has ten times as many.


def crps() -> pd.DataFrame:
    from scores.probability import crps_for_ensemble

    random = np.random.default_rng(0)
    members = xr.DataArray(random.random((8, 10, 384, 512), np.float32), dims=("lead_time", "member", "lat", "lon"))
    observed = xr.DataArray(random.random((8, 384, 512), np.float32), dims=("lead_time", "lat", "lon"))
    calls = {
        "nowcast.verify.crps": lambda: nowcast.verify.crps(members, observed),
        "scores": lambda: crps_for_ensemble(members, observed, "member"),
    }
    rows = [
        (name, float(call()), np.median(timeit.repeat(call, timer=time.process_time, number=1, repeat=3)))
        for name, call in calls.items()
    ]
    table = pd.DataFrame(rows, columns=["function", "CRPS", "CPU seconds"])
    return table.assign(**{"times faster": rows[1][2] / table["CPU seconds"]})


def archive(stations: int = 0) -> pd.DataFrame:
    rows = []
    for cases in (FEW, 10 * FEW):
        with tempfile.TemporaryDirectory() as folder:
            in_own_process(write_archive, Path(folder), cases, stations)
            rows.append((cases, *in_own_process(score_archive, Path(folder), stations)))
    table = pd.DataFrame(rows, columns=["cases", "CPU seconds", "peak GB"])
    return table.assign(
        **{"time ratio": table["CPU seconds"] / rows[0][1], "memory ratio": table["peak GB"] / rows[0][2]}
    )


def write_archive(folder: Path, cases: int, stations: int) -> None:
    from nowcast.core.grid import Grid
    from nowcast.synthetic.production import synthetic_production

    days = cases // 6
    fields = synthetic_fields(days=days, shape=(48, 64))
    fields.to_zarr(folder / "truth.zarr", zarr_format=2, encoding={name: {"chunks": (8, 48, 64)} for name in fields})
    stamps, fleet = fields.indexes["time"], None
    if stations:
        fleet = synthetic_stations(Grid.of(fields), count=stations)
        places = {axis: xr.DataArray(fleet[name]) for axis, name in (("lat", "latitude"), ("lon", "longitude"))}
        ghi = pd.DataFrame(fields["ghi"].sel(places, method="nearest").to_numpy(), stamps, fleet["station"])
        synthetic_production(fleet, ghi).to_parquet(folder / "production.parquet", row_group_size=2**17)
    times = stamps[(stamps.minute == 0) & stamps.hour.isin(range(8, 14))]
    nowcast.forecast_batch(fields, folder / "forecast.zarr", "solarsteps", times=times, stations=fleet)


def score_archive(folder: Path, stations: int) -> tuple[float, float]:
    evaluate, production = nowcast.evaluate, folder / "production.parquet" if stations else None
    started = time.process_time()
    evaluate(folder / "forecast.zarr", folder / "truth.zarr", production=production)
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_own_process(job: Callable[..., Any], *arguments: Any) -> Any:
    """So that the peak of memory is the job's own. A spawned process would inherit this one's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(job, *arguments).result()


if __name__ == "__main__":
    parts: dict[str, Callable[[], pd.DataFrame]] = {"archive": archive, "power": lambda: archive(400), "crps": crps}
    for part in sys.argv[1:] or ["archive", "crps"]:
        print_table(parts[part]())
        print()
