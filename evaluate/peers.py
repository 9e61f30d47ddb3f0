"""The skill of pysteps, and ours with independent members: python evaluate/peers.py [independent] [pysteps]"""

import contextlib
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from skill import print_tables, score

from nowcast.core.seeds import NoiseSource
from nowcast.models import Context, Nowcaster, Prediction
from nowcast.models.solarsteps import SolarSteps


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


class Independent(SolarSteps):
    """Each member is the first of an ensemble with a seed of its own."""

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        sources = [NoiseSource(noise.seed + member, noise.init_time) for member in range(members)]
        drawn = [SolarSteps.predict(self, context, 1, source, device) for source in sources]
        return Prediction(torch.cat([one.index for one in drawn], 1), drawn[0].origin)


def independent(fields: Path, times: Path) -> pd.DataFrame:
    return score(Independent(), fields, times).assign(model="solarsteps, independent members")


def pysteps(fields: Path, times: Path) -> pd.DataFrame:
    return score(Pysteps(), fields, times).assign(model="pysteps STEPS")


if __name__ == "__main__":
    parts = {"independent": independent, "pysteps": pysteps}
    if not set(chosen := sys.argv[1:] or parts) <= set(parts):
        raise SystemExit(f"Choose from {', '.join(parts)}.")
    print_tables([parts[name] for name in chosen])
