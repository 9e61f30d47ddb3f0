"""The dark and the bright tail of an ensemble, at the scale of the whole area, of zones and of pixels.

A member's distance from the mean is split into those three parts. Each part has one factor for where it is darker than
the mean and one for where it is brighter, so totals get a spread and a skew of their own.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nowcast.core.grid import Grid
from nowcast.verify.pixels import INTERVAL, ideal_picp

Factors = Sequence[tuple[float, float]]  # Dark and bright, for the area, zones and pixels.

_ZONE_KM = 60.0
_LIMITS = (0.33, 3.0)
_ROUNDS = 12
_HALF_TRUST = 15  # With this many init times, a total's factor goes half of the way from 1, on a log scale.


def by_scale(anomaly: Tensor, grid: Grid) -> list[Tensor]:
    """The three parts of ``(member, lat, lon)``, which sum to it."""
    cells = [int(np.clip(round(n * km / _ZONE_KM), 1, n)) for n, km in zip(grid.shape, grid.spacing_km, strict=True)]
    zones = functional.adaptive_avg_pool2d(anomaly[None], (cells[0], cells[1]))
    smooth = functional.interpolate(zones, grid.shape, mode="bilinear")[0]
    area = anomaly.mean((1, 2), keepdim=True)
    return [area.expand_as(anomaly), smooth - area, anomaly - smooth]


def with_tails(members: Tensor, factors: Factors, grid: Grid, ceiling: float) -> Tensor:
    """``members`` with the same mean, but for the limits of 0 and of ``ceiling`` or their own brightest."""
    mean = members.mean(0)
    parts = (_skewed(part, *own) for part, own in zip(by_scale(members - mean, grid), factors, strict=True))
    return sum(parts, mean).clamp_(min=0).minimum(members.amax(0).clamp_(min=ceiling))


def fit_tails(members: Tensor, observed: Tensor, cases: int) -> list[tuple[float, float]]:
    """The factors that leave as many outcomes past each end of the 5 to 95 % interval as a perfect ensemble does.

    ``members`` are ``(scale, member, point)`` and ``observed`` ``(scale, point)``: the parts of their distances from
    the mean, at ``cases`` init times. A zone holds the area's part too, so the largest scale is fitted first.
    """
    beyond, levels = (1 - ideal_picp(members.shape[1])) / 2, members.new_tensor(INTERVAL)
    factors, larger = [], torch.zeros_like(members[0])
    trust = cases / (cases + _HALF_TRUST)
    for part, outcome, power in zip(members, observed.cumsum(0), (trust, trust, 1), strict=True):
        own = np.ones(2)
        for _ in range(_ROUNDS):
            ends = torch.quantile(larger + _skewed(part, *own), levels, dim=0)
            spread = ends.abs().amin(0) > 1e-4
            if not spread.any():
                break
            needed = torch.quantile(outcome[spread] / ends[:, spread], 1 - beyond, dim=1)
            own = np.clip(own * needed.clamp(0.5, 2).numpy(), *_LIMITS)
        dark, bright = (own**power).tolist()
        factors.append((dark, bright))
        larger = larger + _skewed(part, dark, bright)
    return factors


def _skewed(part: Tensor, dark: float, bright: float) -> Tensor:
    stretched = part * torch.where(part < 0, float(dark), float(bright))
    return stretched - stretched.mean(0)
