"""Small networks, trained side by side in one batch, each on all but its own fold. They give a mean and quantiles."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu, softplus

from nowcast.site.methods.base import State

LEVELS = np.array([0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.975, 0.99])
_BATCH, _RATE, _DECAY = 256, 6e-3, 2.0
_QUANTILE_WEIGHT = 8.0


def train(
    features: np.ndarray, target: np.ndarray, weight: np.ndarray, folds: np.ndarray, width: int, epochs: int, seed: int
) -> State:
    """``features`` and ``target`` are standardised. Network ``n`` never sees the rows whose fold is ``n``."""
    generator, count = torch.Generator().manual_seed(seed), int(folds.max()) + 1
    x, y, w = (torch.tensor(array, dtype=torch.float32) for array in (features, target, weight / weight.mean()))
    weights = {}
    for layer, (inputs, outputs) in enumerate([(x.shape[1], width), (width, width), (width, 1 + len(LEVELS))]):
        size = (0.1 if layer == 2 else 1) / math.sqrt(inputs)
        weights[f"weight{layer}"] = (size * torch.randn(count, inputs, outputs, generator=generator)).requires_grad_()
        weights[f"bias{layer}"] = torch.zeros(count, 1, outputs, requires_grad=True)
    # Rows are drawn in proportion to their weight in the squared error, so no step is spent on dim ones.
    steps = min(max(100, epochs * len(y) // _BATCH), 4000)
    chances = w * (torch.as_tensor(folds) != torch.arange(count)[:, None])
    picks = torch.multinomial(chances, steps * _BATCH, replacement=True, generator=generator).view(count, steps, -1)
    optimiser = torch.optim.AdamW(weights.values(), _RATE, weight_decay=_DECAY, fused=True)
    levels = torch.tensor(LEVELS, dtype=torch.float32)
    with torch.enable_grad():
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 20, 1 - step / steps)
            error = y[picks[:, step], None] - _outputs(weights, x[picks[:, step]])
            pinball = error[..., 1:] * (levels - (error[..., 1:] < 0).float())
            optimiser.zero_grad()
            (error[..., 0].square().mean() + _QUANTILE_WEIGHT * pinball.mean()).backward()
            optimiser.step()
    return {name: tensor.detach().numpy() for name, tensor in weights.items()}


def predict(state: State, features: np.ndarray) -> np.ndarray:
    """``(network, row, 1 + level)``: the mean, then the quantiles at ``LEVELS``."""
    weights = {name: torch.tensor(array) for name, array in state.items() if name.startswith(("weight", "bias"))}
    rows = torch.tensor(features, dtype=torch.float32).expand(len(weights["bias0"]), -1, -1)
    return torch.cat([_outputs(weights, part) for part in rows.split(2**13, dim=1)], dim=1).numpy()


def _outputs(weights: dict[str, Tensor], x: Tensor) -> Tensor:
    for layer in range(3):
        x = torch.baddbmm(weights[f"bias{layer}"], silu(x) if layer else x, weights[f"weight{layer}"])
    # Quantiles are sums of positive gaps around the median, so they cannot cross.
    middle = len(LEVELS) // 2
    ladder = (0.3 * softplus(2 * x[..., 1:])).cumsum(-1)
    return torch.cat([x[..., :1], ladder - ladder[..., middle, None] + x[..., 1:2]], dim=-1)
