"""Training crpsnet on the almost-fair CRPS (Lang et al. 2024) of pixels, of areas and of contrast."""

from itertools import combinations

import torch
import xarray as xr
from pydantic import Field, NonNegativeFloat
from torch import Tensor
from torch.nn.functional import avg_pool2d

from nowcast.core.settings import Settings
from nowcast.models.networks.crpsnet import CrpsNet, CrpsNetShape
from nowcast.training.config import Config, FitSettings
from nowcast.training.fit import Run
from nowcast.training.recipes import Outcome, train_on_windows
from nowcast.training.samples import Batch
from nowcast.training.task import Task

_AREA_SIDES = (8, 24)  # Pixels.


class CrpsLoss(Settings):
    members: int = Field(default=2, ge=2)
    fairness: float = Field(default=0.95, ge=0, le=1)  # 1 is the fair CRPS, and 0 the empirical.
    area: NonNegativeFloat = 0.15  # Weight of the means over blocks of each size.
    total: NonNegativeFloat = 0.5  # Weight of the mean over the whole crop: it calibrates totals.
    contrast: NonNegativeFloat = 0.15  # Weight of differences between neighbours: it makes members look like clouds.


class Recipe(Config):
    network: CrpsNetShape = CrpsNetShape()
    loss: CrpsLoss = CrpsLoss()
    fit: FitSettings = FitSettings()

    def train(self, fields: xr.Dataset, run: Run) -> Outcome:
        return train_on_windows(CrpsTask(CrpsNet(self.network), self.fit, self.loss), self, fields, run)


class CrpsTask(Task):
    def __init__(self, network: CrpsNet, settings: FitSettings, terms: CrpsLoss) -> None:
        super().__init__(network, settings)
        self.terms = terms

    def loss(self, batch: Batch) -> Tensor:
        # The CRPS needs only the errors, and errors that are 0 where nothing was observed mask it at every size.
        errors = (self.part(batch.inputs, self.terms.members) - batch.future) * batch.weight
        seen = batch.weight > 0
        loss = crps(errors, self.terms.fairness) + self.terms.total * crps(errors.mean((-2, -1)))
        blocks, side = errors.flatten(0, 1), 1
        for larger in _AREA_SIDES:
            blocks, side = avg_pool2d(blocks, larger // side, ceil_mode=True), larger
            loss = loss + self.terms.area * crps(blocks.unflatten(0, errors.shape[:2]))
        across, down = seen[..., 1:] & seen[..., :-1], seen[..., 1:, :] & seen[..., :-1, :]
        return loss + self.terms.contrast * (crps(errors.diff(dim=-1) * across) + crps(errors.diff(dim=-2) * down))

    def picture(self, batch: Batch) -> Tensor:
        return torch.cat([batch.future[:1], self.part(batch.inputs, 3)[:, 0]])


def crps(errors: Tensor, fairness: float = 1.0) -> Tensor:
    """The mean CRPS of members whose errors are ``(member, ...)``."""
    size = len(errors)
    apart = sum((one - other).abs().mean() for one, other in combinations(errors, 2))
    return errors.abs().mean() - apart * (fairness / (size * (size - 1)) + (1 - fairness) / size**2)
