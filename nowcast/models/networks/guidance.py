"""Input channels that spare a network from learning advection."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nowcast.core.device import autocast
from nowcast.models.advect import distance_outside, positions, resize, sample_scaled, scaled, shifts_back
from nowcast.models.base import FRAMES
from nowcast.models.networks.base import STEPS, Inputs

MEAN_INDEX = 0.7
CHANNELS = 24


class Guidance(NamedTuple):
    channels: Tensor  # (batch, CHANNELS, lat, lon), each of a size near 1.
    advected: Tensor  # (batch, lead, lat, lon): the last frame, moved to each lead time.
    origin: Tensor  # (batch, lead, 2, lat, lon): the row and column that it was moved from.


def guidance(inputs: Inputs, leads: Sequence[int] = range(STEPS)) -> Guidance:
    """Stored weights depend on the order and scale of the channels, which are the same for any ``leads``."""
    past, motion, sun, altitude = inputs
    batch, _, rows, columns = past.shape
    traced = sorted({*range(STEPS), *leads})
    with torch.no_grad(), autocast(past.device, bfloat16=False):
        origin = cloud_paths(motion, traced)
        at = scaled(origin.flatten(0, 1), (rows, columns)).unflatten(0, (batch, -1))
        advected = sample_scaled(past[:, -1:], at.flatten(1, 2)).view(batch, -1, rows, columns)
        earlier = sample_scaled(past[:, :-1].flip(1).flatten(0, 1)[:, None], at[:, : FRAMES - 1].flatten(0, 1))
        outside = distance_outside(origin[:, STEPS // 2 - 1 : STEPS : STEPS // 2].flatten(0, 1), (rows, columns))
        channels = [
            3 * (advected[:, :STEPS] - MEAN_INDEX),
            3 * (past - MEAN_INDEX),
            5 * (past[:, -1:] - earlier.view(batch, -1, rows, columns)),  # Growth and decay along the way.
            (outside.view(batch, -1, rows, columns) / 4).clamp(0, 1),  # The inflow edge, halfway and at the end.
            motion,
            2 * sun[:, :1] - 1.4,
            30 * (sun[:, 1:2] - sun[:, :1]),  # Morning or afternoon.
            (altitude.clamp(min=0) / 300).sqrt(),
            (altitude != 0).float(),  # Land, as the sea is at exactly 0.
            torch.ones_like(altitude),  # Against the padding's zeros, this shows the edge.
        ]
        asked = [traced.index(lead) for lead in leads]
        return Guidance(torch.cat(channels, 1), advected[:, asked], origin[:, asked])


def cloud_paths(motion: Tensor, leads: Sequence[int]) -> Tensor:
    """``(batch, lead, 2, lat, lon)``, followed at half the resolution, which the smooth motion allows.

    Leads count from 0, which is one step ahead.
    """
    rows, columns = motion.shape[-2:]
    shifts = shifts_back(resize(motion, ((rows + 1) // 2, (columns + 1) // 2)), max(leads) + 1, (rows, columns))
    return positions(shifts[:, list(leads)].flatten(0, 1), (rows, columns)).unflatten(0, (len(motion), -1))
