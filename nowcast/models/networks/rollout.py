"""Lead times past those of a training window."""

from collections.abc import Callable

import torch
from torch import Tensor

from nowcast.core.device import autocast
from nowcast.models.base import FRAMES, Prediction
from nowcast.models.networks.base import Inputs
from nowcast.models.networks.guidance import cloud_paths


def roll_out(draw: Callable[[Inputs, range, int], Tensor], inputs: Inputs, steps: int, members: int) -> Prediction:
    """``draw(inputs, members, lead)`` gives a block ``(step, member, lat, lon)`` after ``lead``.

    After the first block, each member goes on from its own last frames, with the motion unchanged.
    """
    blocks = [draw(inputs, range(members), 0)]
    for lead in range(len(blocks[0]), steps, len(blocks[0])):
        later = inputs._replace(cos_zenith=inputs.cos_zenith[:, lead:])
        pasts = enumerate(blocks[-1][None, -FRAMES:].unbind(2))
        blocks.append(torch.cat([draw(later._replace(past=past), range(m, m + 1), lead) for m, past in pasts], 1))
    index = torch.cat(blocks) if len(blocks) > 1 else blocks[0]
    with autocast(index.device, bfloat16=False):
        return Prediction(index[:steps], cloud_paths(inputs.motion, range(steps))[0])
