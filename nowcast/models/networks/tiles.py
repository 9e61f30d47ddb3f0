"""Running a network over a large domain in overlapping tiles, without seams."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from torch import Tensor


def in_tiles(
    network: Callable[[Tensor], Tensor], fields: Tensor, tile: int | None, overlap: int, batch: int = 1
) -> Tensor:
    """``network(fields)`` for ``(sample, ..., lat, lon)``, by tiles that overlap by at least ``overlap`` pixels.

    A tile's weight rises smoothly from its edge, where the network saw padding in place of clouds. The network is
    given ``batch`` tiles at once, as further samples.
    """
    if tile is None or max(fields.shape[-2:]) <= tile:
        return network(fields)
    total, weights = None, fields.new_zeros(fields.shape[-2:])
    spans = [_spans(side, tile, overlap, fields.device) for side in fields.shape[-2:]]
    tiles = list(product(*spans))
    for first in range(0, len(tiles), batch):
        group = tiles[first : first + batch]
        parts = network(torch.cat([fields[..., rows, columns] for (rows, _), (columns, _) in group]))
        for part, ((rows, down), (columns, across)) in zip(parts.split(len(fields)), group, strict=True):
            if total is None:
                total = part.new_zeros(*part.shape[:-2], *fields.shape[-2:])
            weight = down[:, None] * across
            total[..., rows, columns] += part * weight
            weights[rows, columns] += weight
    assert total is not None
    return total / weights


def _spans(side: int, tile: int, overlap: int, device: torch.device) -> list[tuple[slice, Tensor]]:
    size = min(side, tile)
    count = 1 + math.ceil((side - size) / (tile - overlap))
    rise = torch.sin(((torch.arange(size, device=device) + 0.5) / max(overlap, 0.5)).clamp(max=1) * (math.pi / 2)) ** 4
    level, spans = torch.ones_like(rise), []
    for start in np.linspace(0, side - size, count).round().astype(int):
        # At the domain's own edge a tile keeps its full weight, or a neighbour's padding would show through.
        weight = (rise if start > 0 else level) * (rise.flip(0) if start + size < side else level)
        spans.append((slice(start, start + size), weight))
    return spans
