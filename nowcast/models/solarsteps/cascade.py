"""The predictable part: each scale of the last frame moves with the wind and fades at its own measured rate."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import functional

from nowcast.models.advect import distance_outside, resize, sample, sample_scaled, scaled

if TYPE_CHECKING:
    from nowcast.models.solarsteps.model import SolarSteps

_COARSEST_KM = 250.0  # Anything larger outlives a nowcast.


@dataclass(frozen=True)
class Outlook:
    """The Gaussian forecast in normal scores, and what its noise should look like."""

    mean: Tensor  # (lead, lat, lon)
    spread: Tensor  # (lead, lat, lon)
    rates: Tensor  # (level,) decay per hour; level j holds features about 2**j pixels across
    drift_share: Tensor  # (lead,) the part of the variance that is large-scale growth and decay


def fade_and_advect(
    scores: Tensor,
    seen: Tensor,
    origin: Tensor,
    steps: int,
    cells: tuple[int, ...],
    km: float,
    hours: float,
    model: "SolarSteps",
) -> Outlook:
    """``scores`` is ``(frame, lat, lon)`` and ``seen`` 1 where some frame saw the pixel.

    A pixel is ``km`` and a step ``hours``. ``origin`` must reach at least as many steps back as there are earlier
    frames. Local statistics are kept on ``cells``, a coarser grid.
    """
    rows, columns = scores.shape[-2:]
    lags = torch.arange(1, len(scores), device=scores.device)
    at = scaled(origin)
    # Earlier frames, moved to where their clouds are now: what differs from the last is growth and decay.
    moved = sample_scaled(scores[:-1].flip(0)[:, None], at[: len(lags)])
    count = max(2, min(round(math.log2(_COARSEST_KM / km)), math.ceil(math.log2(max(rows, columns)))))
    levels, base = _pyramid(torch.cat([scores[-1:, None], moved]), count)
    rates = _decay_rates(levels, lags * hours, km, model)

    lead = torch.arange(1, steps + 1, device=scores.device) * hours
    kept = torch.exp(-((rates * lead[:, None]) ** model.decay_shape))
    tendency = (base[:1] - base[-1:]) / (len(lags) * hours)
    lasting = model.trend_hours * -torch.expm1(-lead / model.trend_hours)
    faded = base[:1] + model.trend * lasting[:, None, None] * tendency
    for level in reversed(range(count)):
        faded = resize(faded, levels[level].shape[-2:]).addcmul(kept[None, :, level, None, None], levels[level][:1])
        if level == count - 2:
            broad = faded
    mean = sample_scaled(faded.transpose(0, 1), at[:steps])

    # What fades comes back as noise, most where the sky was patchy or changing.
    energy = torch.cat([resize(level[:1].square(), cells) for level in levels]).flatten(1)
    lost = ((1 - kept.square()) @ energy).view(-1, 1, *cells)
    change = resize((moved - scores[-1]).square_().mean(0, keepdim=True), cells)
    local = model.contrast_weight * lost + model.change_weight * change * (lead / hours)[:, None, None, None]
    variance = _blur(local, model.local_km / km * cells[0] / rows)

    # Past the edge, and deep in a gap, only the broad picture is known.
    cell_origin = resize(origin[:steps], cells)
    blind = 1 - _blur(resize(seen[None, None], cells), 1.0)
    carried = sample(torch.cat([variance, blind.expand_as(variance)], 1), cell_origin, (rows, columns))
    outside = (distance_outside(cell_origin, (rows, columns))[:, None] + 0.5).clamp(min=0)
    unknown = 1 - torch.exp(-outside * (km / model.inflow_km)) * (1 - carried[:, 1:].square())
    drift = (model.drift**2 + model.drift_weight * tendency.square().mean()) * lead**model.drift_growth
    variance = carried[:, :1] + unknown * model.inflow_variance + drift[:, None, None, None]
    mean = torch.lerp(mean, resize(broad.transpose(0, 1), (rows, columns)), resize(unknown, (rows, columns)))
    return Outlook(mean[:, 0], resize(variance.sqrt(), (rows, columns))[:, 0], rates, drift / variance.mean((1, 2, 3)))


def _pyramid(fields: Tensor, count: int) -> tuple[list[Tensor], Tensor]:
    """A Laplacian pyramid. Unlike a Fourier cascade it does not wrap one edge of the map round to the other."""
    levels = []
    for _ in range(count):
        coarse = _halve(fields)
        levels.append(fields - resize(coarse, fields.shape[-2:]))
        fields = coarse
    return levels, fields


def _halve(fields: Tensor) -> Tensor:
    return resize(fields, tuple((side + 1) // 2 for side in fields.shape[-2:]))


def _decay_rates(levels: list[Tensor], lags: Tensor, km: float, model: "SolarSteps") -> Tensor:
    """Per hour and level: from the Lagrangian correlations at all lags, drawn towards a power law of size."""
    products = torch.stack([(flat := level.flatten(1)) @ flat.T / flat.shape[1] for level in levels]) + 1e-6
    variance = products.diagonal(dim1=1, dim2=2)
    correlation = products[:, 0, 1:] / (variance[:, :1] * variance[:, 1:]).sqrt()
    measured = (-correlation.clamp(0.02, 0.999).log() / lags).mean(1)
    size = km * 2.0 ** torch.arange(len(levels), device=lags.device)
    usual = model.rate_at_10km * (size / 10) ** -model.rate_slope
    return usual * (measured / usual) ** model.rate_trust


def _blur(fields: Tensor, sigma: float) -> Tensor:
    """Close to a Gaussian of ``sigma`` pixels, at a cost that does not grow with it."""
    shape = fields.shape[-2:]
    small = resize(fields, tuple(max(1, round(side / max(1.0, 1.2 * sigma))) for side in shape))
    return resize(functional.avg_pool2d(small, 3, 1, 1, count_include_pad=False), shape)
