"""The 3D U-Net that takes noise out of a latent, conditioned on the nowcaster at each of its three scales."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, silu
from torch.utils.checkpoint import checkpoint

from nowcast.models.networks.shadecast.afno import AfnoBlock
from nowcast.models.networks.shadecast.conv import Conv3d
from nowcast.models.networks.shadecast.nowcaster import Nowcast
from nowcast.models.networks.shadecast.shape import DenoiserShape

STRIDE = 4  # From the finest scale to the coarsest.


class Denoiser(nn.Module):
    def __init__(self, shape: DenoiserShape, latent: int, nowcaster_width: int) -> None:
        super().__init__()
        widths, clock = [shape.width * multiplier for multiplier in shape.multipliers], 4 * shape.width
        self.recompute = False  # Gradient checkpointing: less memory for a third more time.

        def level(inputs: int, width: int, count: int, skips: Sequence[int] = ()) -> nn.ModuleList:
            sizes = [(width if block else inputs) + (skips[block] if skips else 0) for block in range(count)]
            return nn.ModuleList(_Block(size, width, clock, shape.fourier) for size in sizes)

        self.conditioner = nn.ModuleList(
            nn.Sequential(Conv3d(inputs, width, stride=stride), *([_Fourier(width)] if shape.fourier else []))
            for inputs, width, stride in zip([nowcaster_width + 2 * latent, *widths], widths, (1, 2, 2), strict=False)
        )
        self.clock = nn.Sequential(nn.Linear(shape.width, clock), nn.SiLU(), nn.Linear(clock, clock), nn.SiLU())
        self.stem = Conv3d(latent, widths[0])
        entering = [widths[0], *widths[:-1]]
        self.down = nn.ModuleList(level(a, b, shape.blocks) for a, b in zip(entering, widths, strict=True))
        self.shrink = nn.ModuleList(Conv3d(width, width, stride=2) for width in widths[:-1])
        self.middle = level(widths[-1], widths[-1], shape.blocks)
        self.up = nn.ModuleList(
            level(width, width, 2 * shape.blocks - 1, [*[width] * shape.blocks, *[enter] * (shape.blocks - 1)])
            for enter, width in zip(entering, widths, strict=True)
        )
        self.grow = nn.ModuleList(Conv3d(b, a) for a, b in pairwise(widths))
        self.head = nn.Conv3d(widths[0], latent, 1)
        nn.init.zeros_(self.head.weight)

    def condition(self, nowcast: Nowcast) -> list[Tensor]:
        """Once for a forecast, whatever the number of members and sampling steps."""
        scales = [torch.cat([nowcast.features, nowcast.mean, nowcast.scale.log()], 1)]
        for layer in self.conditioner:
            scales.append(layer(scales[-1]))
        return scales[1:]

    def forward(self, noisy: Tensor, step: Tensor, conditions: Sequence[Tensor]) -> Tensor:
        """``step`` is the noise level of each sample, from 0 to 999. One condition may serve the whole batch."""
        half = self.clock[0].in_features // 2  # type: ignore[operator]
        angles = step[:, None] * torch.exp(torch.arange(half, device=noisy.device) * (-math.log(1e4) / half))
        clock = self.clock(torch.cat([angles.sin(), angles.cos()], 1))

        def run(block: nn.Module, features: Tensor) -> Tensor:
            if self.recompute and torch.is_grad_enabled():
                return checkpoint(block, features, clock, use_reentrant=False)
            return block(features, clock)

        features, kept = self.stem(noisy), []
        for scale, condition in enumerate(conditions):
            kept.append([features := self.shrink[scale - 1](features) if scale else features])
            for number, block in enumerate(self.down[scale].children()):
                # The condition joins where the widths first agree.
                before = number == 0 and features.shape[1] == condition.shape[1]
                features = run(block, features + condition if before else features)
                features = features + condition if number == 0 and not before else features
                kept[-1].append(features)
        for block in self.middle:
            features = run(block, features)
        for scale in reversed(range(len(conditions))):
            for block in self.up[scale].children():
                skip = kept[scale].pop() if len(kept[scale]) > 1 else kept[scale][0]
                features = run(block, torch.cat([features, skip], 1))
            if scale:
                features = interpolate(self.grow[scale - 1](features), scale_factor=(1.0, 2.0, 2.0))
        return self.head(features).float()


class _Block(nn.Module):
    """A residual block that the noise level scales and shifts. It normalises pixel by pixel, to suit any domain."""

    def __init__(self, inputs: int, width: int, clock: int, fourier: bool) -> None:
        super().__init__()
        self.first, self.second = Conv3d(inputs, width), Conv3d(width, width)
        self.norm, self.clock = nn.LayerNorm(width, elementwise_affine=False), nn.Linear(clock, 2 * width)
        self.skip = nn.Identity() if inputs == width else nn.Conv3d(inputs, width, 1)
        self.fourier = _Fourier(width) if fourier else nn.Identity()
        nn.init.zeros_(self.second.weight)

    def forward(self, features: Tensor, clock: Tensor) -> Tensor:
        gain, shift = self.clock(clock)[:, None, None, None].chunk(2, -1)
        hidden = torch.addcmul(shift, self.norm(self.first(silu(features)).movedim(1, -1)), 1 + gain)
        return self.fourier(self.skip(features) + self.second(silu(hidden).movedim(-1, 1)))


class _Fourier(AfnoBlock):
    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features.movedim(1, -1)).movedim(-1, 1)
