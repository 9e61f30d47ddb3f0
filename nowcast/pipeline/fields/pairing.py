"""Which frames of two products stand for the same moment or interval."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.times import centre_offset, show_duration, show_time, to_duration

# Weights by the position of a frame. They add up to 1.
Mix = dict[int, float]

_SAMPLES = 60  # Across an interval, where the line between instants is averaged.


@dataclass(frozen=True)
class Timeline:
    """A product's frames: their ``centres``, the ``step`` between them and their ``length``, all in seconds."""

    fields: xr.Dataset
    centres: np.ndarray
    step: float
    length: float

    @classmethod
    def of(cls, fields: xr.Dataset) -> Self:
        cadence = to_duration(fields.attrs["cadence"]) if "cadence" in fields.attrs else None
        label, step = fields.attrs["label"], cadence.total_seconds() if cadence else 0
        centres = fields.indexes["time"] + centre_offset(cadence, label) - pd.Timestamp(0)
        return cls(fields, centres.total_seconds().to_numpy(), step, 0 if label == "instant" else step)

    def mix(self, centre: float, length: float) -> Mix:
        """How the frames make up an interval, or an instant if it has no length. Empty if a frame is lacking."""
        if length and self.length:
            reach = (length + self.length) / 2
            frames = np.arange(*np.searchsorted(self.centres, [centre - reach, centre + reach]))
            weights = np.clip(reach - abs(self.centres[frames] - centre), 0, min(length, self.length)) / length
        else:
            step = self.step or 1
            reach = length / 2 + step
            frames = np.arange(*np.searchsorted(self.centres, [centre - reach, centre + reach]))
            instants = centre + length * ((np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5)
            weights = (1 - abs(self.centres[frames, None] - instants) / step).clip(0).mean(axis=1)
        if abs(weights.sum() - 1) > 1e-6:
            return {}
        return {int(frame): float(weight) for frame, weight in zip(frames, weights, strict=True) if weight > 1e-9}

    @property
    def kind(self) -> str:
        step = show_duration(pd.Timedelta(seconds=self.step))
        if self.length:
            return f"{step} means stamped at their {self.fields.attrs['label']}"
        return f"instants every {step}" if self.step else "one instant"

    def __str__(self) -> str:
        times = self.fields.indexes["time"]
        return f"{self.fields.attrs['source']} has {self.kind}, {show_time(times[0])} to {show_time(times[-1])}"


@dataclass(frozen=True)
class Pairing:
    """The ``frames`` of the ``slower`` product that the other one covers, and in words ``how``."""

    slower: Timeline
    frames: list[int]
    how: str


def pair_times(first: Timeline, second: Timeline) -> Pairing:
    """Instants that both products have, if there are any; else the faster one is fitted to the slower one's frames."""
    slower, faster = sorted((first, second), key=lambda timeline: (-timeline.step, -timeline.length))
    if slower.length == faster.length and (shared := np.flatnonzero(np.isin(slower.centres, faster.centres))).size:
        return Pairing(slower, shared.tolist(), f"the {'intervals' if slower.length else 'instants'} that both have")
    frames = [frame for frame, centre in enumerate(slower.centres) if faster.mix(centre, slower.length)]
    moved, kept = ("second", "first") if slower is first else ("first", "second")
    action = "averaged over" if slower.length else "interpolated to"
    return Pairing(slower, frames, f"the {moved} is {action} the {kept}'s {slower.kind}")
