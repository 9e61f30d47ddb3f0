"""Semi-Lagrangian advection in torch. Positions are (row, column) in pixels of the full grid."""

import torch
from torch import Tensor
from torch.nn import functional


def trace_back(motion: Tensor, steps: int, shape: tuple[int, int]) -> Tensor:
    """Where the cloud over each pixel was 1 to ``steps`` steps earlier: ``(step, 2, *shape)``.

    ``motion`` is ``(2, rows, columns)`` in pixels per step. It may be coarser than ``shape`` over the same area: it is
    smooth, so the paths are followed on its own grid and enlarged afterwards. A batch dimension may come first.
    """
    winds = motion.reshape(-1, *motion.shape[-3:])
    start = _centres(motion.shape[-2:], shape, motion.device)
    shifts = [-sample(winds, start - winds / 2, shape)]
    while len(shifts) < steps:
        shifts.append(shifts[-1] + sample(shifts[0], start + shifts[-1], shape))
    paths = resize(torch.cat(shifts, 1), shape).view(*motion.shape[:-3], steps, 2, *shape)
    return paths.add_(_centres(shape, shape, motion.device))


def sample(fields: Tensor, at: Tensor, shape: tuple[int, int] | None = None) -> Tensor:
    """Bilinear values of ``fields`` (batch, channel, rows, columns) at positions (batch, 2, ...), edges continued.

    The fields cover the same area as the full grid, whose ``shape`` is that of ``at`` unless given.
    """
    return sample_scaled(fields, scaled(at, shape))


def scaled(at: Tensor, shape: tuple[int, int] | None = None) -> Tensor:
    """Positions as torch's sampler takes them: last, column first, and -1 to 1 from edge to edge."""
    rows, columns = shape or at.shape[-2:]
    planes = at.flip(1)
    planes[:, 0].mul_(2 / columns).add_(1 / columns - 1)
    planes[:, 1].mul_(2 / rows).add_(1 / rows - 1)
    return planes.movedim(1, -1)  # The sampler reads two planes as quickly as pairs, which are slow to interleave.


def sample_scaled(fields: Tensor, at: Tensor) -> Tensor:
    return functional.grid_sample(fields, at, padding_mode="border", align_corners=False)


def distance_outside(at: Tensor, shape: tuple[int, int]) -> Tensor:
    """Pixels by which positions (batch, 2, ...) lie past the grid's edge; negative inside."""
    rows, columns = shape
    return torch.maximum(
        (at[:, 0] - (rows - 1) / 2).abs_().sub_(rows / 2), (at[:, 1] - (columns - 1) / 2).abs_().sub_(columns / 2)
    )


def resize(fields: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The same area, (batch, channel, rows, columns), on another number of pixels."""
    if fields.shape[-2:] == shape:
        return fields
    return functional.interpolate(fields, shape, mode="bilinear", antialias=shape[-1] < fields.shape[-1])


def _centres(cells: tuple[int, ...], shape: tuple[int, int], device: torch.device) -> Tensor:
    axes = [(torch.arange(n, device=device) + 0.5) * (size / n) - 0.5 for n, size in zip(cells, shape, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))
