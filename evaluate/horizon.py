"""Both horizon back ends against HORAYZON on the whole mesh; with --fleet N, their cost on a synthetic country."""

import argparse
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from reference import DATA, print_table, require

import nowcast

TERRAIN = DATA / "terrain"
BACKENDS = ("horayzon", "torch")


def run(stations: pd.DataFrame, dem: Path, backend: str) -> tuple[np.ndarray, dict[str, float]]:
    warnings.simplefilter("ignore", nowcast.NowcastWarning)
    start = time.process_time()
    angles = nowcast.horizon(stations, dem, backend=backend)["horizon_elevation"].to_numpy()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return angles, {"CPU seconds": round(time.process_time() - start), "Peak GB": round(peak, 2)}


def run_alone(stations: pd.DataFrame, dem: Path, backend: str) -> tuple[np.ndarray, dict[str, float]]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(run, stations, dem, backend).result()


def errors(angles: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    error = abs(angles - truth).astype(float)
    return {"Mean error": error.mean().round(3).item(), "99th percentile": np.percentile(error, 99).round(3).item()}


def accuracy() -> pd.DataFrame:
    stations = pd.read_csv(TERRAIN / "points.csv")
    truth = pd.read_csv(TERRAIN / "horayzon_elevation_deg.csv")[stations["id"]].to_numpy().T
    runs = {backend: run_alone(stations, TERRAIN / "davos_srtm1.tif", backend) for backend in BACKENDS}
    return pd.DataFrame([{"Back end": name} | errors(angles, truth) | cost for name, (angles, cost) in runs.items()])


def scale(count: int) -> pd.DataFrame:
    """The Davos model mirrored to 3 x 3 its size, with stations in the middle, so that all see a full 50 km."""
    with rasterio.open(TERRAIN / "davos_srtm1.tif") as davos, tempfile.TemporaryDirectory() as folder:
        side, (west, south, east, north) = davos.width, davos.bounds
        corner = davos.transform * rasterio.Affine.translation(-side, -side)
        dem = Path(folder) / "country.tif"
        with rasterio.open(dem, "w", **dict(davos.profile, width=3 * side, height=3 * side, transform=corner)) as file:
            file.write(np.pad(davos.read(1), side, mode="symmetric"), 1)
        places = np.random.default_rng(0).uniform((south, west + 0.1), (north, east - 0.1), (count, 2))
        stations = pd.DataFrame(places, columns=["latitude", "longitude"]).reset_index(names="station")
        runs = {backend: run_alone(stations, dem, backend) for backend in BACKENDS}
    print("Between the back ends:", errors(runs["torch"][0], runs["horayzon"][0]))
    return pd.DataFrame([{"Back end": name} | cost for name, (_, cost) in runs.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleet", type=int, metavar="N")
    fleet = parser.parse_args().fleet
    require(TERRAIN)
    print_table(scale(fleet) if fleet else accuracy())
