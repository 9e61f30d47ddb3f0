"""A watcher's delay against pysteps, and its memory: python evaluate/watch.py [latency] [memory]"""

import statistics
import sys
import tempfile
import threading
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from peers import steps_forecast
from power_scale import NATION, fit, make_stations, write_history
from reference import SEVIRI, print_table, require
from speed import TIME

import nowcast
from nowcast.io.stores.power import FittedStation, PowerFolder, site_of

CYCLES = 200


@contextmanager
def watching(scratch: Path, frames: xr.Dataset, **options: Any) -> Iterator[Callable[[int], float]]:
    """Yield a function that delivers one frame, and returns the seconds until ``latest`` is its forecast."""
    (inbox := scratch / "in").mkdir()
    stop, latest = threading.Event(), scratch / "out" / "latest"

    def deliver(frame: int) -> float:
        (scratch / f"{frame}.nc").rename(inbox / f"{frame}.nc")
        start, name = time.perf_counter(), f"{frames.indexes['time'][frame]:%Y%m%dT%H%M%SZ}"
        while frame >= 3 and latest.resolve().name != name:
            if job.done():
                raise SystemExit(f"The watcher ended: {job.exception()}")
            time.sleep(0.02)
        return time.perf_counter() - start

    for frame in range(frames.sizes["time"]):
        frames.isel(time=[frame]).to_netcdf(scratch / f"{frame}.nc")
    for frame in range(3):
        deliver(frame)
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(nowcast.watch, inbox, latest.parent, poll=0.05, device="cpu", stop=stop, **options)
        try:
            deliver(3)  # Pays for loading.
            yield deliver
        finally:
            stop.set()


def write_nation(scratch: Path) -> pd.DataFrame:
    """Each station gets its own copy of a model fitted on a synthetic year."""
    write_history(scratch / "history", 1, days=365)
    fit(scratch / "history", scratch / "one", 1)
    source, folder, stations = PowerFolder(scratch / "one"), PowerFolder(scratch / "nation"), make_stations(NATION)
    folder.path.mkdir()
    record = source.record(0)
    trees = source.trees(0, record)
    for number, (station, site) in enumerate(stations.iterrows()):
        own = record.model_copy(update={"station": station, "site": site_of(site)})
        folder.write(number, FittedStation(own, trees))
    folder.write_manifest(source.manifest().model_copy(update={"stations": list(stations.index)}))
    return stations


def latency(scratch: Path) -> pd.DataFrame:
    """Real frames, laid over the synthetic fleet."""
    require(SEVIRI)
    stations = write_nation(scratch)
    index = nowcast.open_fields(SEVIRI)["clearsky_index"].sel(time=slice(None, TIME))[-7:].load()
    place = {"lat": np.linspace(45.5, 48, index.sizes["lat"]), "lon": np.linspace(5.5, 10.6, index.sizes["lon"])}
    frames = index.drop_vars("altitude").assign_coords(place).to_dataset()
    with watching(scratch, frames, power=scratch / "nation") as deliver:
        ours = statistics.median(deliver(frame) for frame in range(4, frames.sizes["time"]))
    published = nowcast.open_forecast(scratch / "out/latest/forecast.zarr")
    assert published.sizes["station"] == len(stations)
    last = index[-4:].to_numpy().astype(float)
    peer = statistics.median(timeit.repeat(lambda: steps_forecast(last), number=1, repeat=4)[1:])
    return pd.DataFrame([{"seconds to published power": ours, "seconds of pysteps": peer, "ratio": ours / peer}])


def memory(scratch: Path) -> pd.DataFrame:
    """A synthetic polar day, so that every frame is lit."""
    times = pd.date_range("2024-06-20", periods=CYCLES + 4, freq="15min")
    waves = np.sin((np.arange(32) - np.arange(len(times))[:, None, None]) / 3) * np.cos(np.arange(24)[:, None] / 4)
    coords = {"time": times, "lat": 78 + 0.05 * np.arange(24), "lon": 15 + 0.05 * np.arange(32)}
    frames = xr.Dataset({"clearsky_index": (list(coords), 0.6 + 0.3 * waves, {"units": "1"})}, coords)
    stations = pd.DataFrame({"station": ["a", "b"], "latitude": 78.5, "longitude": [15.5, 16], "capacity": 5.0})
    process, rows = psutil.Process(), []
    with watching(scratch, frames, stations=stations, keep=8, steps=2, members=4) as deliver:
        for cycle in range(1, CYCLES + 1):
            deliver(cycle + 3)
            if cycle in (10, 50, 100, 150, CYCLES):
                rows.append({"cycle": cycle, "resident MB": process.memory_info().rss / 2**20})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["memory", "latency"]:
        with tempfile.TemporaryDirectory() as name:
            print_table({"latency": latency, "memory": memory}[part](Path(name)))
