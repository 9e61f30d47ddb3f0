"""The two deterministic references."""

import torch

from nowcast.core.seeds import NoiseSource
from nowcast.models.advect import sample, trace_back
from nowcast.models.base import Configured, Context, Prediction
from nowcast.models.motion import estimate_motion


class Persistence(Configured):
    """The last clear-sky index stays where it is; only the sun moves."""

    deterministic = True

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        return Prediction(torch.as_tensor(context.index[-1], device=device).repeat(context.steps, 1, 1, 1))


class Advection(Configured):
    """The last clear-sky index moves with the clouds, unchanged."""

    deterministic = True

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        motion = torch.as_tensor(estimate_motion(context.index, context.seen, context.grid), device=device)
        origin = trace_back(motion, context.steps, context.grid.shape)
        last = torch.as_tensor(context.index[-1], device=device)
        return Prediction(sample(last.expand(context.steps, 1, -1, -1), origin), origin)
