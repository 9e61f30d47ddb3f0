"""What a nowcaster is given, and what it gives back."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
import torch

from nowcast.core.grid import Grid
from nowcast.core.seeds import NoiseSource


@dataclass(frozen=True)
class Context:
    """The past of one forecast. Rows run from south to north and columns from west to east."""

    index: np.ndarray  # (frame, lat, lon) float32 clear-sky index, oldest first, one step apart, every gap filled
    seen: np.ndarray  # (frame, lat, lon) bool: False where the index was filled in
    cos_zenith: np.ndarray  # (1 + step, lat, lon) float32, at the init time and then at each lead time
    grid: Grid
    init_time: pd.Timestamp
    step: pd.Timedelta
    altitude: np.ndarray | None = None  # (lat, lon) in metres; None is sea level

    @property
    def steps(self) -> int:
        return len(self.cos_zenith) - 1


@dataclass(frozen=True)
class Prediction:
    index: torch.Tensor  # (lead, member, lat, lon) float32, finite and not negative
    # (lead, 2, lat, lon): the row and column in the last frame that each pixel's cloud comes from. It carries the
    # quality flags along, and marks the inflow edge. None means that nothing moves.
    origin: torch.Tensor | None = None


class Nowcaster(Protocol):
    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        """Members for ``context.steps`` lead times. A deterministic model gives one, however many are asked for."""
        ...

    def model_dump_json(self) -> str:
        """Its settings, for the forecast's attributes. A model that is a ``Settings`` has this already."""
        ...
