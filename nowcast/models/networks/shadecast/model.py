"""The three stages, joined."""

import math
from typing import Literal

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn
from torch.nn.functional import pad

from nowcast.core.seeds import NoiseSource
from nowcast.core.settings import Settings
from nowcast.models.base import Context, Prediction
from nowcast.models.context import LARGEST_INDEX
from nowcast.models.networks.base import STEPS, Inputs, Network
from nowcast.models.networks.guidance import guidance
from nowcast.models.networks.rollout import roll_out
from nowcast.models.networks.shadecast.denoiser import STRIDE, Denoiser
from nowcast.models.networks.shadecast.nowcaster import LatentNowcaster, Nowcast
from nowcast.models.networks.shadecast.samplers import sample
from nowcast.models.networks.shadecast.shape import ShadeCastShape
from nowcast.models.networks.shadecast.vae import Vae

_LIVE_ARRAYS = 16  # Of the widest layer's size, at the peak of a member's pass.
_ERROR_UNIT = 1.3  # Standard deviation over mean absolute error.


class Sampler(Settings):
    sampler: Literal["deis", "plms"] = "deis"  # PLMS with 50 steps is the published one.
    sampling_steps: int = Field(default=10, ge=2, le=1000)
    memory_gb: PositiveFloat = 2.0  # Members are sampled together up to about this much.


class ShadeCast(Network):
    Shape, Sampling = ShadeCastShape, Sampler

    def __init__(self, shape: ShadeCastShape) -> None:
        super().__init__(shape)
        self.vae = Vae(shape.vae)
        self.nowcaster = LatentNowcaster(shape.nowcaster, shape.vae)
        self.denoiser = Denoiser(shape.denoiser, shape.vae.latent, shape.nowcaster.width)

    def parts(self) -> dict[str, nn.Module]:
        return {"vae": self.vae, "nowcaster": self.nowcaster, "denoiser": self.denoiser}

    def padded(self, frames: Tensor) -> Tensor:
        """To a size that every level can halve."""
        stride = self.shape.vae.stride * STRIDE
        return pad(frames, (0, -frames.shape[-1] % stride, 0, -frames.shape[-2] % stride), mode="replicate")

    def nowcast(self, inputs: Inputs) -> Nowcast:
        with torch.no_grad():
            arguments = [self.vae.encode(self.padded(inputs.past))]
            if self.shape.nowcaster.guided:
                guide = guidance(inputs)
                arguments += [self.vae.encode(self.padded(guide.advected)), self.padded(guide.channels)]
        return self.nowcaster(*arguments)

    def to_diffused(self, latent: Tensor, nowcast: Nowcast) -> Tensor:
        return (latent - nowcast.mean) / (_ERROR_UNIT * nowcast.scale) if self.shape.denoiser.residual else latent

    def to_latent(self, diffused: Tensor, nowcast: Nowcast) -> Tensor:
        return nowcast.mean + _ERROR_UNIT * nowcast.scale * diffused if self.shape.denoiser.residual else diffused

    def predict(self, context: Context, members: int, noise: NoiseSource, sampling: Sampler) -> Prediction:
        def draw(inputs: Inputs, chosen: range, lead: int) -> Tensor:
            nowcast = self.nowcast(inputs)
            conditions, shape = self.denoiser.condition(nowcast), nowcast.mean.shape[1:]
            widest = max(
                math.prod(conditions[0].shape), STEPS * inputs.past[0, 0].numel() * self.shape.vae.widths[0] // 8
            )
            batch = max(1, int(sampling.memory_gb * 2**30) // (4 * _LIVE_ARRAYS * widest))
            parts = []
            for first in range(0, len(chosen), batch):
                start = torch.as_tensor(
                    noise.balanced(chosen[first : first + batch], f"from {lead}", shape), device=self.device
                )
                diffused = sample(
                    lambda noisy, step: self.denoiser(noisy, step, conditions),
                    start, sampling.sampler, sampling.sampling_steps, self.shape.denoiser.prediction,
                )  # fmt: skip
                parts.append(self.vae.decode(self.to_latent(diffused, nowcast)))
            rows, columns = context.grid.shape
            return torch.cat(parts)[..., :rows, :columns].transpose(0, 1).clamp(0, LARGEST_INDEX)

        return roll_out(draw, Inputs.of(context, self.device), context.steps, members)
