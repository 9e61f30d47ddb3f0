"""What a nowcaster is given, and what it gives back."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
import torch

from nowcast.core.grid import Grid
from nowcast.core.seeds import NoiseSource
from nowcast.core.times import centre_offset
from nowcast.solar.position import cos_zenith

if TYPE_CHECKING:
    from nowcast.io.nwp import NwpArchive

FRAMES = 4  # In a context.
LARGEST_INDEX = 2.0  # Cloud edges and a low sun can lift the index well over 1, but not this far.


@dataclass(frozen=True)
class Context:
    """The past of one forecast. Rows run from south to north and columns from west to east."""

    index: np.ndarray  # (frame, lat, lon) float32 clear-sky index, oldest first, one step apart, every gap filled
    seen: np.ndarray  # (frame, lat, lon) bool: False where the index was filled in
    grid: Grid
    init_time: pd.Timestamp
    step: pd.Timedelta
    steps: int  # Lead times to forecast, one step apart
    altitude: np.ndarray | None = None  # (lat, lon) in metres; None is sea level
    nwp: "NwpArchive | None" = None
    clear: np.ndarray | None = None  # (lead, lat, lon) in W m-2, given with NWP: what the index will be multiplied by
    label: str = "instant"  # Whether a stamp is an instant, or the start or the end of a mean over one step
    clear_sky: str = "solis"  # The clear-sky model's name, or "file" for a product's own
    flags: np.ndarray | None = None  # (lat, lon) quality of the last frame

    @cached_property
    def cos_zenith(self) -> np.ndarray:
        """``(1 + step, lat, lon)`` float32, at the init time and then at each lead time."""
        instants = self.init_time + centre_offset(self.step, self.label) + self.step * np.arange(self.steps + 1)
        return cos_zenith(instants, self.grid.lat[:, None], self.grid.lon)

    @property
    def valid_times(self) -> pd.DatetimeIndex:
        return pd.date_range(self.init_time + self.step, periods=self.steps, freq=self.step, unit="ns")


@dataclass(frozen=True)
class Prediction:
    index: torch.Tensor  # (lead, member, lat, lon) float32, finite and not negative
    # (lead, 2, lat, lon): the row and column in the last frame that each pixel's cloud comes from. It carries the
    # quality flags along, and marks the inflow edge. None means that nothing moves.
    origin: torch.Tensor | None = None
    flags: np.ndarray | None = None  # (lead, lat, lon): bits to add to the forecast's quality
    nwp_run: pd.Timestamp | None = None  # The start of the newest NWP run that went into it


class Nowcaster(Protocol):
    """A model. One with other needs than the last frames declares them by these optional attributes.

    ``nwp_use``: "required" or "optional". Without it, the model is given no NWP.
    ``needs_frames``: if False, it can start at any time, and nothing is seen in its context.
    ``reads_frames``: if True, such a model is given the frames all the same, whenever there are enough.
    ``deterministic``: if True, it gives one member, and memory is planned for one.
    ``attrs``: attributes for its forecasts, such as the days that it learned from.
    ``check(fields)``: called once, to refuse or warn of fields that do not suit it.
    """

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        """Members for ``context.steps`` lead times. A deterministic model gives one, however many are asked for."""
        ...

    def model_dump_json(self) -> str:
        """Its settings, for the forecast's attributes. A model that is a ``Settings`` has this already."""
        ...
