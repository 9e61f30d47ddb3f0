"""The skill of pysteps, and ours with independent members: python evaluate/peers.py [independent] [pysteps]"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from skill import COLUMNS, print_tables, score

import nowcast
from nowcast.core.seeds import NoiseSource
from nowcast.io.tables.time_list import read_times
from nowcast.models import Context, Nowcaster, Prediction


def steps_forecast(
    frames: np.ndarray, steps: int = 8, members: int = 10, workers: int = 2, seed: int | None = None
) -> np.ndarray:
    """Lucas-Kanade and STEPS: ``(member, step, lat, lon)`` from four frames of the clear-sky index."""
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps import motion, nowcasts

        velocity = motion.get_method("LK")(frames)
        # Without velocity perturbations or a mask, STEPS makes no use of the pixel's size or of the time step.
        return nowcasts.get_method("steps")(
            frames[-3:], velocity, steps, n_ens_members=members, n_cascade_levels=7, precip_thr=-1, kmperpixel=2,
            timestep=15, noise_method="nonparametric", vel_pert_method=None, mask_method=None, num_workers=workers,
            seed=seed,
        )  # fmt: skip


class Pysteps(Nowcaster):
    """STEPS as a model of ours, so that it gets the same frames, clear sky and scoring."""

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        frames, seed = context.index.astype(float), int(noise.stream(0, "pysteps").integers(2**31))
        index = steps_forecast(frames, context.steps, members, workers=1, seed=seed)
        index = np.where(np.isnan(index), frames[-1], index)  # STEPS leaves out what blows in over the edge.
        return Prediction(torch.as_tensor(index.clip(0), dtype=torch.float32).transpose(0, 1))


def independent(fields: Path, times: Path) -> pd.DataFrame:
    """Ten members of solarsteps, each from another balanced three."""
    with tempfile.TemporaryDirectory() as folder:
        forecast = nowcast.forecast_batch(fields, Path(folder, "f.zarr"), times=read_times(times), members=30)
        summary = nowcast.evaluate(forecast.isel(member=slice(None, None, 3)), fields).summary
    return summary[COLUMNS].assign(model="solarsteps, independent members")


def pysteps(fields: Path, times: Path) -> pd.DataFrame:
    return score(Pysteps(), fields, times).assign(model="pysteps STEPS")


if __name__ == "__main__":
    parts = {"independent": independent, "pysteps": pysteps}
    if not set(chosen := sys.argv[1:] or parts) <= set(parts):
        raise SystemExit(f"Choose from {', '.join(parts)}.")
    print_tables([parts[name] for name in chosen])
