"""SolarSTEPS-pa: pure advection by perturbed motion (Carpentieri et al. 2023)."""

import numpy as np
import torch
from pydantic import Field

from nowcast.core.seeds import NoiseSource
from nowcast.models.base import Configured, Context, Prediction
from nowcast.models.published.pysteps_parts import advect, lucas_kanade, to_prediction, trace_back


class SolarStepsPA(Configured):
    """Each member moves the last frame along its own noisy copy of the motion; clouds neither grow nor decay.

    The defaults are those of Carpentieri et al. (2023). Both are standard deviations, drawn pixel by pixel.
    """

    speed_noise: float = Field(9.23, ge=0, description="On the squared speed, in (pixels a step) squared.")
    direction_noise: float = Field(0.14, ge=0, description="On the direction, in radians.")

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        last = context.index[-1]
        motion = lucas_kanade(context.index)
        index = np.empty((context.steps, members, *last.shape), dtype=np.float32)
        for member in range(members):
            perturbed = self.perturb(motion, noise.stream(member, "motion"))
            index[:, member] = [advect(last, origin) for origin in trace_back(perturbed, context.steps)]
        return to_prediction(index, trace_back(motion, context.steps), device)

    def perturb(self, motion: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """One member's motion, ``(2, lat, lon)`` in pixels a step."""
        north, east = motion
        squared_speed = north**2 + east**2
        # Still air has no direction, and the arctangent's 0 would send every member east.
        direction = np.where(squared_speed > 0, np.arctan2(north, east), random.uniform(-np.pi, np.pi, north.shape))
        direction += random.normal(0, self.direction_noise, north.shape)
        speed = np.sqrt(np.maximum(squared_speed + random.normal(0, self.speed_noise, north.shape), 0))
        return speed * np.stack([np.sin(direction), np.cos(direction)])
