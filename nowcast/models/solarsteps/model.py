"""SolarSTEPS, rebuilt for skill, calibration and speed."""

import math

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from nowcast.core.seeds import NoiseSource, triplets
from nowcast.core.settings import Settings
from nowcast.models.advect import trace_back
from nowcast.models.base import Context, Prediction
from nowcast.models.motion import estimate_motion
from nowcast.models.solarsteps.cascade import Outlook, fade_and_advect
from nowcast.models.solarsteps.noise import CloudNoise
from nowcast.models.solarsteps.transform import IndexTable, quantile_curve, to_scores

# Pixels per batch of members: what a CPU's cache holds, and what keeps a GPU busy.
_BATCH_PIXELS = {"cpu": 2**18, "other": 2**25}

# Until this share of the sky has been seen, as before sunrise, the frame's narrow histogram says nothing, and the
# normal line steepens until members range from overcast to clear.
_ENOUGH_SEEN, _BLIND_SLOPE = 0.1, 0.9


class SolarSteps(Settings):
    """Advection, scale-by-scale decay and correlated noise, after Carpentieri et al. (2023).

    Spreads are in normal scores and rates per hour. evaluate/tune_solarsteps.py fits the defaults.
    """

    line_share: float = Field(default=0.42, gt=0, le=1)  # Of a normal line in the map between index and scores.
    least_slope: PositiveFloat = 0.028  # Of that line, in index per score: the doubt that a flat sky keeps.
    rate_at_10km: PositiveFloat = 0.76  # The usual decay of features of that size...
    rate_slope: PositiveFloat = 0.32  # ...and its power law in size.
    rate_trust: float = Field(default=0.89, ge=0, le=1)  # Weight of the measured decay against the usual one.
    decay_shape: PositiveFloat = 1.5  # 1 is exponential decay.
    trend: float = Field(default=0.74, ge=0)  # How much of the recent large-scale change goes on...
    trend_hours: PositiveFloat = 1.9  # ...and for how long.
    contrast_weight: PositiveFloat = 0.79  # Variance per unit of local contrast that has faded.
    change_weight: PositiveFloat = 0.16  # Variance per unit of recent local change, each step.
    local_km: PositiveFloat = 8.0  # How local those two are.
    inflow_km: PositiveFloat = 58.0  # How far past the edge the sky resembles the edge.
    inflow_variance: PositiveFloat = 0.51  # Added where nothing was seen.
    drift: PositiveFloat = 0.079  # Large-scale growth and decay after an hour, which is what makes totals uncertain...
    drift_weight: PositiveFloat = 0.3  # ...what the recent large-scale change adds to its variance...
    drift_growth: PositiveFloat = 1.5  # ...the power law of its variance in lead time...
    drift_km: PositiveFloat = 120.0  # ...and its length scale.
    softening: float = Field(
        default=0.6, ge=0
    )  # Tilts the noise to large scales, since a wrong wind misplaces whole clouds.

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        motion = estimate_motion(context.index, context.seen, context.grid)
        curve, outlook, clouds, origin = self.prepare(context, torch.as_tensor(motion, device=device))
        table = IndexTable(curve, torch.as_tensor(context.index[-1].max(), device=device))
        mean, spread = outlook.mean.mul_(table.scale).add_(table.offset), outlook.spread.mul_(table.scale)

        index = _empty((context.steps, members, *context.grid.shape), device)
        batch = 3 * max(1, _BATCH_PIXELS.get(device.type, _BATCH_PIXELS["other"]) // mean[0].numel())
        for first in range(0, members, batch):
            streams, weights = triplets(range(members)[first : first + batch])
            mixing = torch.as_tensor(weights, device=device)
            for lead, fields in enumerate(clouds.fields(streams, noise)):
                scores = torch.addmm(mean[lead].flatten(), mixing, (spread[lead] * fields).flatten(1))
                table.look_up(scores, index[lead, first : first + batch])
        return Prediction(index, origin)

    def prepare(self, context: Context, motion: Tensor) -> tuple[Tensor, Outlook, CloudNoise, Tensor]:
        """All that the members share: the quantile curve, the Gaussian forecast, its noise and the cloud paths."""
        index = torch.as_tensor(context.index, device=motion.device)
        ever_seen = context.seen.any(axis=0)
        seen = torch.as_tensor(ever_seen, device=motion.device).float()
        spacing, hours = context.grid.spacing_km, context.step.total_seconds() / 3600
        blindness = max(0.0, 1 - float(ever_seen.mean()) / _ENOUGH_SEEN)
        curve = quantile_curve(index[-1], self.line_share, self.least_slope + blindness * _BLIND_SLOPE)
        scores = to_scores(index, curve)
        km = math.sqrt(math.prod(spacing))
        origin = trace_back(motion, max(context.steps, len(index) - 1), context.grid.shape)
        outlook = fade_and_advect(scores, seen, origin, context.steps, motion.shape[1:], km, hours, self)
        clouds = CloudNoise(
            scores[-1], outlook, motion.mean((1, 2)), spacing, hours, self.decay_shape, self.drift_km, self.softening
        )
        return curve, outlook, clouds, origin[: context.steps]


def _empty(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """On the CPU through NumPy, whose huge pages make a fresh array several times quicker to fill."""
    return torch.from_numpy(np.empty(shape, np.float32)) if device.type == "cpu" else torch.empty(shape, device=device)
