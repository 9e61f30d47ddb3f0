"""A U-Net that gives a whole member in one pass; models/crpsnet/README.md explains it."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import torch
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, interpolate, pad, silu, softplus

from nowcast.core.grid import Grid
from nowcast.core.limits import MOST_STEPS
from nowcast.core.seeds import NoiseSource
from nowcast.core.settings import Settings
from nowcast.models.base import FRAMES, LARGEST_INDEX, Context, Prediction
from nowcast.models.networks.base import STEPS, Inputs, Network
from nowcast.models.networks.guidance import CHANNELS, MEAN_INDEX, guidance
from nowcast.models.networks.heads import MixingHead, Outlook, PlainHead, planes
from nowcast.models.networks.region import CHANNELS as REGION_CHANNELS
from nowcast.models.networks.region import Place, Region
from nowcast.models.networks.rollout import roll_out

_NOISE = 8  # Channels at each scale.
_DRIFT_CELLS = 7  # The drift is noise on the coarsest scale, smoothed twice over this many cells.
_SHARPNESS = 20.0  # Of the bend at the ceiling, which is about 1 / this wide in clear-sky index.
_MEMORY = 0.85  # The correlation of an untrained departure with that of the step before.
_BATCH_PIXELS = {"cpu": 2**18, "other": 2**23}  # Members are drawn together up to this size.


class CrpsNetShape(Settings):
    widths: tuple[PositiveInt, ...] = Field(default=(32, 48, 64, 96), min_length=2)  # Of the U-Net, finest first.
    member_widths: tuple[PositiveInt, ...] = (16, 24, 32, 48)  # Of the branch that turns noise into a member.
    blocks: PositiveInt = 1  # Residual blocks at each scale but the finest, down and up.
    steps: int = Field(default=STEPS, ge=FRAMES, le=MOST_STEPS)  # Lead times that it is trained for.
    head: Literal["plain", "mixing"] = "plain"
    region_cells: NonNegativeInt = 0  # A side of the maps that it learns of its region; 0 learns none.

    @model_validator(mode="after")
    def _same_scales(self) -> Self:
        if len(self.widths) != len(self.member_widths):
            raise ValueError("widths and member_widths need the same number of scales")
        return self


class Shared(NamedTuple):
    """What all members of a forecast have in common."""

    outlook: Outlook
    leads: list[int]
    gains: list[Tensor]  # For each scale, finest first, with the channels last.
    shifts: list[Tensor]


class CrpsNet(Network):
    """The U-Net runs once. It steers a narrow branch, which runs for each member on noise at every scale."""

    Shape = CrpsNetShape
    balanced = True

    def __init__(self, shape: CrpsNetShape) -> None:
        super().__init__(shape)
        wide, narrow = shape.widths, shape.member_widths

        def blocks(width: int, count: int = shape.blocks) -> list[nn.Module]:
            return [Residual(width) for _ in range(count)]

        self.stem = nn.Conv2d(CHANNELS, wide[0], 3, padding=1)
        self.down = nn.ModuleList(nn.Sequential(nn.Conv2d(a, b, 2, 2), *blocks(b)) for a, b in pairwise(wide))
        self.up = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairwise(wide))
        self.merge = nn.ModuleList([Residual(wide[0], deep=False), *(nn.Sequential(*blocks(w)) for w in wide[1:])])
        self.head = (MixingHead if shape.head == "mixing" else PlainHead)(wide[0], shape.steps)
        self.steer = nn.ModuleList(nn.Conv2d(w, 2 * n, 1) for w, n in zip(wide, narrow, strict=True))
        self.noise = nn.ModuleList(nn.Conv2d(_NOISE, n, 1, bias=False) for n in narrow)
        self.mix = nn.ModuleList(nn.Conv2d(b, a, 3, padding=1) for a, b in pairwise([narrow[0], *narrow]))
        self.departure = nn.Conv2d(narrow[0], shape.steps, 1)
        for parameter in self.head.parameters():  # It starts as advection plus noise.
            nn.init.zeros_(parameter)
        if shape.head == "mixing":
            with torch.no_grad():
                for before, weight in pairwise(self.departure.weight):
                    weight.mul_(math.sqrt(1 - _MEMORY**2)).add_(before, alpha=_MEMORY)
                nn.init.zeros_(self.departure.bias)  # type: ignore[arg-type]
        self.region = Region(shape.region_cells) if shape.region_cells else None
        self.settle = nn.Conv2d(REGION_CHANNELS, wide[0], 1, bias=False) if self.region else nn.Identity()
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def share(self, inputs: Inputs, place: Place | None, leads: list[int]) -> Shared:
        guide, usual = guidance(inputs, leads), inputs.past.new_tensor(MEAN_INDEX)
        scales = [self.stem(self._padded(guide.channels))]
        if self.region:
            local, anomaly = self.region(place, leads)
            scales, usual = [scales[0] + self.settle(self._padded(local))], usual + anomaly
        for down in self.down:
            scales.append(down(scales[-1]))
        scales[-1] = self.merge[-1](scales[-1])
        for scale in reversed(range(len(self.up))):
            scales[scale] = self.merge[scale](scales[scale] + _double(self.up[scale](scales[scale + 1])))
        scales = [silu(features) for features in scales]
        steering = [
            steer(features).movedim(1, -1).chunk(2, -1) for steer, features in zip(self.steer, scales, strict=True)
        ]
        gains = [1 + gain.contiguous().tanh() for gain, _ in steering]
        shifts = [shift.contiguous() for _, shift in steering]
        return Shared(self.head.outlook(scales[0], inputs, guide, usual, leads), leads, gains, shifts)

    def _padded(self, channels: Tensor) -> Tensor:
        (rows, columns), stride = channels.shape[-2:], 2 ** len(self.down)
        padded = pad(channels, (0, -columns % stride, 0, -rows % stride), mode="replicate")
        return padded.contiguous(memory_format=torch.channels_last)

    def noise_shapes(self, shared: Shared) -> list[tuple[int, ...]]:
        """One for each scale, then the drift's."""
        margined = (side + 2 * (_DRIFT_CELLS - 1) for side in shared.gains[-1].shape[1:3])
        return [*((*gain.shape[1:3], _NOISE) for gain in shared.gains), (1, *margined)]

    def draw(self, shared: Shared, noises: Sequence[Tensor]) -> Tensor:
        """Members ``(member, batch, lead, lat, lon)`` from standard normal ``(member, batch, *noise_shape)``."""
        centre, spread, drift, ceiling = shared.outlook
        members, (rows, columns) = len(noises[0]), centre.shape[-2:]
        state = None
        for scale in reversed(range(len(self.mix))):
            fresh = self.noise[scale](noises[scale].flatten(0, 1).permute(0, 3, 1, 2))
            state = fresh if state is None else _double(state) + fresh
            steered = state.movedim(1, -1).unflatten(0, (members, -1)) * shared.gains[scale] + shared.shifts[scale]
            state = self.mix[scale](silu(steered).flatten(0, 1).movedim(-1, 1))
        weight, bias = (part[shared.leads] for part in self.departure.parameters())
        departure = planes(conv2d(state, weight, bias), rows, columns)  # type: ignore[arg-type]
        smooth = avg_pool2d(avg_pool2d(noises[-1].flatten(0, 1), _DRIFT_CELLS, 1), _DRIFT_CELLS, 1) * (
            1.5 * _DRIFT_CELLS
        )
        regional = interpolate(smooth, scale_factor=2.0 ** len(self.down), mode="bilinear")[..., :rows, :columns]
        drawn = torch.addcmul(centre, spread, departure.unflatten(0, (members, -1)))
        drawn = drawn.addcmul(drift, regional.unflatten(0, (members, -1)))
        return drawn if ceiling is None else ceiling - softplus(ceiling - drawn, _SHARPNESS)

    def forward(self, inputs: Inputs, members: int, place: Place | None = None, leads: Sequence[int] = ()) -> Tensor:
        """Independent members, with noise from torch's own generator: for training. By default at every lead time."""
        shared = self.share(inputs, place, list(leads or range(self.shape.steps)))
        size = members, len(inputs.past)
        return self.draw(
            shared, [torch.randn(*size, *shape, device=self.device) for shape in self.noise_shapes(shared)]
        )

    def share_unknown(self, grid: Grid) -> float:
        return self.region.share_outside(grid) if self.region else 0.0

    def predict(self, context: Context, members: int, noise: NoiseSource, sampling: Any) -> Prediction:
        pixels = _BATCH_PIXELS.get(self.device.type, _BATCH_PIXELS["other"])
        batch = max(1, pixels // math.prod(context.grid.shape))
        place = Place.of(context, self.device)

        def draw(inputs: Inputs, chosen: range, lead: int) -> Tensor:
            leads = list(range(min(self.shape.steps, context.steps - lead)))
            shared = self.share(inputs, place._replace(noon=place.noon[:, lead:]), leads)
            groups = (chosen[first : first + batch] for first in range(0, len(chosen), batch))
            return torch.cat([self._members(shared, group, noise, lead) for group in groups], 1)

        return roll_out(draw, Inputs.of(context, self.device), context.steps, members)

    def _members(self, shared: Shared, members: range, noise: NoiseSource, lead: int) -> Tensor:
        noises = [
            torch.as_tensor(noise.balanced(members, f"scale {scale} from {lead}", shape), device=self.device)[:, None]
            for scale, shape in enumerate(self.noise_shapes(shared))
        ]
        return self.draw(shared, noises)[:, 0].transpose(0, 1).clamp(0, LARGEST_INDEX)


class Residual(nn.Module):
    """It starts as the identity, so that the network trains without normalisation and sees only its surroundings."""

    def __init__(self, width: int, deep: bool = True) -> None:
        super().__init__()
        last = nn.Conv2d(width, width, 3, padding=1)
        nn.init.zeros_(last.weight)
        first = [nn.SiLU(), nn.Conv2d(width, width, 3, padding=1)] if deep else []
        self.layers = nn.Sequential(*first, nn.SiLU(), last)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.layers(features)


def _double(features: Tensor) -> Tensor:
    return interpolate(features, scale_factor=2.0)
