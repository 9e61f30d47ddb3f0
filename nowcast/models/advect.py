"""Semi-Lagrangian advection in torch. Positions are (row, column) in pixels of the full grid."""

import torch
from torch import Tensor
from torch.nn import functional

_LARGE = 2**15  # Pixels from which arithmetic costs more than the calls do.


def trace_back(motion: Tensor, steps: int, shape: tuple[int, int]) -> Tensor:
    """Where the cloud over each pixel was 1 to ``steps`` steps earlier: ``(step, 2, *shape)``.

    ``motion`` is ``(2, rows, columns)`` in pixels per step. It may be coarser than ``shape`` over the same area: it is
    smooth, so the paths are followed on its own grid and enlarged afterwards. A batch dimension may come first.
    """
    shifts = shifts_back(motion, steps, shape)
    return positions(shifts.flatten(0, -4), shape).view(*shifts.shape[:-2], *shape)


def shifts_back(motion: Tensor, steps: int, shape: tuple[int, int]) -> Tensor:
    """The paths of :func:`trace_back`, as displacements on the grid of ``motion``."""
    winds = motion.reshape(-1, *motion.shape[-3:])
    start = positions(torch.zeros_like(winds[:1]), shape, motion.shape[-2:])
    shifts = [-sample(winds, start - winds / 2, shape)]
    while len(shifts) < steps:
        shifts.append(shifts[-1] + sample(shifts[0], start + shifts[-1], shape))
    return torch.stack(shifts, 1).view(*motion.shape[:-3], steps, *motion.shape[-3:])


def positions(shifts: Tensor, shape: tuple[int, int], cells: tuple[int, ...] | None = None) -> Tensor:
    """Where displacements (batch, 2, ...) lead from the centres of the full grid, or of ``cells`` over its area."""
    cells = cells or shape
    moved = shifts.clone() if shifts.shape[-2:] == cells else resize(shifts, cells)
    rows, columns = (_centres(count, size, shifts.device) for count, size in zip(cells, shape, strict=True))
    moved[:, 0].add_(rows[:, None])
    moved[:, 1].add_(columns)
    return moved


def sample(fields: Tensor, at: Tensor, shape: tuple[int, int] | None = None) -> Tensor:
    """Bilinear values of ``fields`` (batch, channel, rows, columns) at positions (batch, 2, ...), edges continued.

    The fields cover the same area as the full grid, whose ``shape`` is that of ``at`` unless given.
    """
    return sample_scaled(fields, scaled(at, shape))


def scaled(at: Tensor, shape: tuple[int, int] | None = None) -> Tensor:
    """Positions as torch's sampler takes them: last, and -1 to 1 from edge to edge."""
    pixel = 2 / at.new_tensor(shape or at.shape[-2:])[:, None, None]
    # The sampler reads two planes as quickly as pairs, which are slow to interleave.
    return (at * pixel).add_(pixel / 2 - 1).movedim(1, -1)


def sample_scaled(fields: Tensor, at: Tensor) -> Tensor:
    """Transposed, since the sampler takes the column first."""
    return functional.grid_sample(fields.mT, at, padding_mode="border", align_corners=False)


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
    if shape[0] < 2 * fields.shape[-2] - 1 or shape[1] < fields.shape[-1] or shape[0] * shape[1] < _LARGE:
        return functional.interpolate(fields, shape, mode="bilinear", antialias=shape[-1] < fields.shape[-1])
    # The same values in a third of the time: torch works pixel by pixel, but mixing whole rows is vectorised.
    rows = fields.shape[-2]
    wide = functional.interpolate(fields, (rows, shape[1]), mode="bilinear")
    place = _centres(shape[0], rows, fields.device).clamp(0, rows - 1)
    below, above = (wide.index_select(2, row.long()) for row in (place.floor(), place.ceil()))
    return below.lerp_(above, place.frac().to(fields.dtype)[:, None])


def _centres(cells: int, pixels: int, device: torch.device) -> Tensor:
    return (torch.arange(cells, device=device) + 0.5) * (pixels / cells) - 0.5
