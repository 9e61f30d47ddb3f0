"""Fit the settings of solarsteps by gradient descent on Himawari's training days and on SEVIRI. About five minutes.

The loss is the CRPS of pixels and of the area mean, with a pull towards the ideal coverage, a spread of the area mean
equal to its error, and members as detailed as the observed clouds.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from reference import HIMAWARI_TRAIN, SEVIRI, require
from torch import Tensor

import nowcast
from nowcast.core.seeds import NoiseSource, triplets
from nowcast.models.base import Context
from nowcast.models.motion import estimate_motion
from nowcast.models.solarsteps import SolarSteps
from nowcast.models.solarsteps.transform import REACH, interpolate
from nowcast.pipeline.forecast.context import read_context

ROUNDS, STEPS = 120, 8
STREAMS, MIXING = triplets(range(10))
FITTED = [name for name in SolarSteps.model_fields if name != "local_km"]  # It sets array sizes: no gradient.


@dataclass
class Case:
    context: Context
    motion: Tensor
    observed: Tensor
    clear: Tensor


def read_cases(path: Path) -> list[Case]:
    """Every full hour whose twelve frames are nearly whole."""
    fields = nowcast.open_fields(path).load()
    step, stamps, cases = pd.Timedelta(fields.attrs["cadence"]), fields.indexes["time"], []
    whole = fields["clearsky_index"].notnull().mean(["lat", "lon"]).to_numpy() > 0.95
    for time in stamps[stamps.minute == 0]:
        window = stamps.get_indexer(time + step * np.arange(-3, STEPS + 1))
        if (window >= 0).all() and whole[window].all():
            context = read_context(fields, time, step, STEPS)
            motion = estimate_motion(context.index, context.seen, context.grid)
            future = [fields[name].to_numpy()[window[4:]] for name in ("clearsky_index", "ghi_clear")]
            cases.append(Case(context, *map(torch.from_numpy, [motion, *future])))
    return cases


def statistics(model: SolarSteps, case: Case, seed: int) -> Tensor:
    """CRPS, area CRPS, coverage, area variance, area squared error, contrast and observed contrast."""
    curve, cascade, clouds = model.prepare(case.context, case.motion)
    moments = cascade.moments(range(STEPS))
    amplitudes = clouds.amplitudes(range(STEPS), moments.drift_share)
    part = np.s_[seed % 2 :: 3, ..., :: 1 + case.context.grid.shape[0] // 64, :]  # Some leads and rows are enough.
    noise = torch.stack(list(clouds.fields(amplitudes, STREAMS, NoiseSource(seed, case.context.init_time))))[part]
    noise = torch.einsum("ms,lsyx->lmyx", torch.from_numpy(MIXING), noise)
    scores = moments.mean[part][:, None] + moments.spread[part][:, None] * noise
    clear, observed = case.clear[part][:, None], case.observed[part][:, None]
    members = interpolate(curve, (scores + REACH) / (2 * REACH) * (len(curve) - 1)).clamp(min=0) * clear
    seen, observed = observed.isfinite(), observed.nan_to_num() * clear
    error = ((members - observed) * seen).movedim(1, -1)
    area = error.mean((1, 2))
    ranked = error.sort().values
    low, high = torch.lerp(ranked[..., 0], ranked[..., 1], 0.45), torch.lerp(ranked[..., -1], ranked[..., -2], 0.45)
    place = -low / (high - low + 1e-6)
    soft, hard = torch.sigmoid(25 * place) - torch.sigmoid(25 * (place - 1)), ((low <= 0) & (high >= 0)).float()
    covered = (soft + (hard - soft).detach())[seen[:, 0]].mean()
    contrasts = [(x.diff().abs() * (seen[..., 1:] & seen[..., :-1])).mean() for x in (members, observed)]
    return torch.stack(
        [crps(error), crps(area), covered, 1.1 * area.var(1).mean(), area.mean(1).square().mean(), *contrasts]
    )


def crps(error: Tensor) -> Tensor:
    size = error.shape[-1]
    return error.abs().mean() - (error.sort().values @ torch.arange(1.0 - size, size, 2)).mean() / size**2


def loss(now: Tensor, usual: Tensor, area_pull: float) -> Tensor:
    """Ratios are judged on the running mean, since one batch says little about them."""
    relative = now / usual
    pulls = 4 * (usual[2] - 0.765) * now[2] + area_pull * (usual[3] / usual[4]).log() * relative[3]
    return relative[0] + 0.15 * relative[1] + pulls + (usual[5] / usual[6]).log() * relative[5]


def main() -> None:
    rng = np.random.default_rng(0)
    sources = [(read_cases(HIMAWARI_TRAIN), 16, 0.06, 1), (read_cases(SEVIRI), 1, 0.008, 2)]
    start = SolarSteps()
    logs = torch.tensor([getattr(start, name) for name in FITTED]).log().requires_grad_()
    optimiser = torch.optim.Adam([logs], lr=0.04, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.05, ROUNDS)
    usual: dict[int, Tensor] = {}
    for round_ in range(ROUNDS):
        optimiser.zero_grad()
        for source, (cases, batch, area_pull, every) in enumerate(sources):
            if round_ % every == 0:
                model = start.model_copy(update=dict(zip(FITTED, logs.exp(), strict=True)))
                picks = rng.integers(len(cases), size=batch)
                now = torch.stack([statistics(model, cases[i], int(rng.integers(2**31))) for i in picks]).mean(0)
                usual[source] = torch.lerp(usual.get(source, now), now, 0.15).detach()
                loss(now, usual[source], area_pull).backward()
        optimiser.step()
        schedule.step()
    for name, value in zip(FITTED, logs.exp().tolist(), strict=True):
        print(f"{name}: {value:.2g}")


if __name__ == "__main__":
    require(HIMAWARI_TRAIN, SEVIRI)
    main()
