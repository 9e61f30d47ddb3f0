"""The deterministic nowcaster in latent space: AFNO blocks, a temporal transformer, AFNO blocks."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from nowcast.models.networks.guidance import CHANNELS
from nowcast.models.networks.shadecast.afno import AfnoBlock, mlp
from nowcast.models.networks.shadecast.shape import FREQUENCY_GROUPS, TIME_STRIDE, NowcasterShape, VaeShape


class Nowcast(NamedTuple):
    """Each is ``(batch, channel, time, lat, lon)``."""

    mean: Tensor
    scale: Tensor  # The expected absolute error of the mean.
    features: Tensor


class LatentNowcaster(nn.Module):
    def __init__(self, shape: NowcasterShape, vae: VaeShape, steps: int) -> None:
        super().__init__()
        width = shape.width
        self.embed = nn.Linear(vae.latent, width)
        self.guide = nn.Conv2d(CHANNELS, width, vae.stride, vae.stride) if shape.guided else None
        self.analysis = nn.Sequential(*(AfnoBlock(width, shape.guided) for _ in range(shape.blocks)))
        self.transformer = TemporalTransformer(width, steps // TIME_STRIDE)
        self.forecast = nn.Sequential(*(AfnoBlock(width, shape.guided) for _ in range(shape.blocks)))
        self.head = nn.Linear(width, 2 * vae.latent)
        nn.init.zeros_(self.head.weight)

    def forward(self, past: Tensor, advected: Tensor | None = None, channels: Tensor | None = None) -> Nowcast:
        """``past`` is a latent. A guided nowcaster also takes the advected frames' latent and the guidance channels."""
        features, first_guess = self.embed(past.movedim(1, -1)), None
        if self.guide is not None and advected is not None:
            features = features + self.guide(channels).movedim(1, -1)[:, None]
            first_guess = self.embed(advected.movedim(1, -1))
        features = self.forecast(self.transformer(self.analysis(features), first_guess))
        change, scale = self.head(features).float().movedim(-1, 1).chunk(2, 1)
        mean = change if advected is None else advected + change
        return Nowcast(mean, 0.5 * softplus(scale) + 0.01, features.movedim(-1, 1))


class TemporalTransformer(nn.Module):
    """At each pixel, a query for each future latent step attends to the past and to the other queries."""

    def __init__(self, width: int, steps: int) -> None:
        super().__init__()
        self.steps = steps
        self.queries = nn.Parameter(0.5 * torch.randn(steps * width))
        self.norm, self.project = nn.LayerNorm(width, elementwise_affine=False), nn.Linear(width, 3 * width)
        self.out, self.mlp = nn.Linear(width, width), mlp(width)

    def forward(self, past: Tensor, first_guess: Tensor | None) -> Tensor:
        future = past[:, -1:] + self.queries.view(self.steps, 1, 1, -1).to(past.dtype)
        future = future if first_guess is None else future + first_guess
        projected = self.project(self.norm(torch.cat([past, future], 1)))
        query, key, value = projected.unflatten(-1, (3, FREQUENCY_GROUPS // 4, -1)).unbind(-3)
        # With so few tokens a pixel, plain products beat the attention kernels.
        affinity = (query[:, -self.steps :, None] * key[:, None]).sum(-1, keepdim=True) * key.shape[-1] ** -0.5
        future = future + self.out((affinity.softmax(2).to(value.dtype) * value[:, None]).sum(2).flatten(-2))
        return future + self.mlp(future)
