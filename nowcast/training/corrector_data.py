"""The corrector's samples, split by whole days."""

from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import Tensor
from torch.utils.data import Dataset

from nowcast.core.errors import NowcastError
from nowcast.core.settings import Settings
from nowcast.core.splits import TEST, TRAIN, VALIDATION, solar_day, split_of
from nowcast.models.ifs_ens import IfsEns
from nowcast.models.networks.corrector import predictors
from nowcast.training.config import SampleSettings
from nowcast.training.corrector_pairs import Pairs
from nowcast.training.data import NumberedData


class PairSettings(Settings):
    crop: tuple[PositiveInt, PositiveInt] = (128, 128)  # In the weather model's pixels; a smaller grid is taken whole.
    batch: int = Field(default=32, ge=2)  # Batch norm needs two.
    validation_windows: PositiveInt = 512
    workers: NonNegativeInt = 0
    hours_ahead: PositiveInt = 6  # The longest forecast that it will serve.
    nwp: IfsEns = IfsEns()  # When a run arrives.


class PairBatch(NamedTuple):
    predictors: Tensor
    clear: Tensor  # (batch, lat, lon) in W m-2.
    error: Tensor  # The same, of the ensemble mean; NaN where nothing was observed.


class PairSamples(Dataset[PairBatch]):
    """An endless numbered sequence of crops, which takes every row once in each pass."""

    def __init__(self, pairs: Pairs, rows: np.ndarray, crop: tuple[int, int], seed: int) -> None:
        self.pairs, self.rows, self.seed = pairs, rows, seed
        self.sizes = np.minimum(crop, pairs.grid.shape)
        self._order = (-1, rows)

    def __getitem__(self, number: int) -> PairBatch:
        lap, place = divmod(number, len(self.rows))
        if self._order[0] != lap:
            self._order = lap, np.random.default_rng([self.seed, 0, lap]).permutation(self.rows)
        pairs, row = self.pairs, self._order[1][place]
        room = np.subtract(pairs.grid.shape, self.sizes) + 1
        corner = np.random.default_rng([self.seed, 1, number]).integers(0, room, size=2)
        crop: Any = (..., *map(slice, corner, corner + self.sizes))
        mean, clear, error = (maps[row][crop] for maps in (pairs.mean, pairs.clear, pairs.error))
        given = predictors(mean[None], clear[None], pairs.places[crop], pairs.dates[row][None])[0]
        return PairBatch(given, torch.from_numpy(clear), torch.from_numpy(error))


class PairsDataModule(NumberedData):
    def __init__(self, pairs: Pairs, settings: PairSettings, seed: int) -> None:
        days = solar_day(pairs.starts, float(pairs.grid.lon.mean()))
        split = split_of(days)
        if days.min() == days.max():
            raise NowcastError(
                "The runs and the fields share one day only, and training needs another to validate on. Give longer "
                "archives."
            )
        if not (TRAIN in split and VALIDATION in split):  # Too short for the calendar's blocks.
            split = np.where(days == days.max(), VALIDATION, TRAIN)
        self.rows = {part: np.flatnonzero(split == part) for part in (TRAIN, VALIDATION, TEST)}
        self.period = pairs.starts[split != TEST].min(), pairs.ends[split != TEST].max()
        splits: dict[int, Dataset[Any]] = {
            part: PairSamples(pairs, rows, settings.crop, seed) for part, rows in self.rows.items()
        }
        sizes = {part: min(len(rows), settings.validation_windows) for part, rows in self.rows.items()}
        super().__init__(splits, sizes, SampleSettings(batch=settings.batch, workers=settings.workers))
