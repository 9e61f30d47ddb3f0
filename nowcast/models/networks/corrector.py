"""The U-Net that predicts the bias of an ensemble mean (Lanzilao and Meyer 2026, appendix D), and its inputs."""

from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from nowcast.core.grid import Grid
from nowcast.core.settings import Settings
from nowcast.solar.clearsky import DAYLIGHT_CLEAR_SKY, clear_sky
from nowcast.solar.tables import table_altitude

CLEAR_SKY = "solis"  # Trained weights depend on it, whatever the default becomes.
CHANNELS = 9
# The network is given these seven; the last two each become a sine and a cosine.
INDEX, ELEVATION, LATITUDE, LONGITUDE, YEAR, DAY, HOUR = range(7)
_DAYS, _HOURS = 366, 24


class CorrectorShape(Settings):
    widths: tuple[PositiveInt, ...] = Field(default=(64, 128), min_length=1)  # Filters of each level.
    dropout: float = Field(default=0.19, ge=0, lt=1)


def interval_clear_sky(edges: pd.DatetimeIndex, grid: Grid, altitude: np.ndarray) -> np.ndarray:
    """Mean clear sky in W m-2 between consecutive ``edges``, on ``(interval, lat, lon)``."""
    starts, lengths = edges[:-1], edges[1:] - edges[:-1]
    clear = np.empty((len(starts), *grid.shape), np.float32)
    for length in lengths.unique():
        alike = lengths == length
        clear[alike] = clear_sky(
            starts[alike], grid.lat[:, None], grid.lon, altitude, model=CLEAR_SKY, interval=length, label="start"
        )
    return clear


def places_of(grid: Grid) -> np.ndarray:
    """Elevation in metres, latitude and longitude, on ``(3, lat, lon)``."""
    lat, lon = np.meshgrid(grid.lat, grid.lon, indexing="ij")
    return np.stack([table_altitude(lat, lon), lat, lon]).astype(np.float32)


def dates_of(edges: pd.DatetimeIndex) -> np.ndarray:
    """The year, the day of the year from 0 and the hour in UTC at the middle of each interval, on ``(interval, 3)``."""
    middles = edges[:-1] + (edges[1:] - edges[:-1]) / 2
    return np.stack([middles.year, middles.day_of_year - 1, middles.hour], axis=1).astype(np.float32)


def predictors(mean: np.ndarray, clear: np.ndarray, places: np.ndarray, dates: np.ndarray) -> Tensor:
    """What :class:`Corrector` takes, ``(interval, 7, lat, lon)``, from the ensemble mean and clear sky in W m-2."""
    stacked = np.empty((len(mean), HOUR + 1, *mean.shape[1:]), np.float32)
    stacked[:, INDEX] = np.nan_to_num(mean) / np.maximum(clear, DAYLIGHT_CLEAR_SKY)
    stacked[:, ELEVATION:YEAR], stacked[:, YEAR:] = places, dates[..., None, None]
    return torch.from_numpy(stacked)


class Corrector(nn.Module):
    """Gives the bias as a share of the clear sky, so none at night.

    It never extrapolates: each predictor is first moved to the nearest value that training saw, and the bias is held
    within the errors that training saw.
    """

    low: Tensor
    high: Tensor
    nearest_day: Tensor
    nearest_hour: Tensor
    limits: Tensor

    def __init__(self, shape: CorrectorShape) -> None:
        super().__init__()
        widths = (*shape.widths, 2 * shape.widths[-1])
        self.down = nn.ModuleList(_block(*pair) for pair in pairwise((CHANNELS, *widths)))
        self.up = nn.ModuleList(_block(deep + level, level) for deep, level in pairwise(widths[::-1]))
        self.dropout = nn.Dropout(shape.dropout)
        self.head = nn.Conv2d(widths[0], 1, 1)
        for parameter in self.head.parameters():  # Untrained, it changes nothing.
            nn.init.zeros_(parameter)
        self.register_buffer("low", torch.zeros(DAY))
        self.register_buffer("high", torch.ones(DAY))
        self.register_buffer("nearest_day", torch.arange(_DAYS))
        self.register_buffer("nearest_hour", torch.arange(_HOURS))
        self.register_buffer("limits", torch.tensor([-1.0, 1.0]))

    def remember(self, places: np.ndarray, dates: np.ndarray, index: np.ndarray, errors: np.ndarray) -> None:
        """Record what training sees. ``index`` and ``errors`` are daylight values, as shares of the clear sky."""
        for channel, values in enumerate([index, *places, dates[:, 0]]):
            self.low[channel], self.high[channel] = float(values.min()), float(values.max())
        for table, seen in ((self.nearest_day, dates[:, 1]), (self.nearest_hour, dates[:, 2])):
            known = np.unique(seen).astype(int)
            apart = abs(np.arange(len(table))[:, None] - known)
            table.copy_(torch.from_numpy(known[np.minimum(apart, len(table) - apart).argmin(axis=1)]))
        least, most = np.quantile(errors, [0.005, 0.995])
        self.limits.copy_(torch.tensor([min(least, 0), max(most, 0)]))

    def channels(self, given: Tensor) -> Tensor:
        """The nine published channels, each between -1 and 1."""
        low, high = self.low[:, None, None], self.high[:, None, None]
        values, middle = given[:, :DAY].clone(), (low + high) / 2
        values[:, LONGITUDE] -= 360 * ((values[:, LONGITUDE] - middle[LONGITUDE]) / 360).round()
        scaled = 2 * (values.clamp(low, high) - middle) / (high - low).clamp(min=1e-3)
        day, hour = self.nearest_day[given[:, DAY].long()], self.nearest_hour[given[:, HOUR].long()]
        angles = 2 * torch.pi * torch.stack([day / _DAYS, hour / _HOURS], dim=1)
        return torch.cat([scaled, angles.sin(), angles.cos()], dim=1)

    def forward(self, given: Tensor) -> Tensor:
        levels = [self.down[0](self.channels(given))]
        for block in self.down[1:]:
            levels.append(self.dropout(block(functional.max_pool2d(levels[-1], 2, ceil_mode=True))))
        features = levels.pop()
        for block in self.up:
            skipped = levels.pop()
            features = block(torch.cat([functional.interpolate(features, skipped.shape[-2:]), skipped], dim=1))
        bias = self.head(features)[:, 0].float()
        # A bound would stop the gradient of the pixels that pass it.
        return bias if self.training else bias.clamp(self.limits[0], self.limits[1])


def _block(inputs: int, outputs: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for width in (inputs, outputs):
        # Zeros at the edge would tell the network where it is, which fails on a forecast for part of the area.
        convolution = nn.Conv2d(width, outputs, 3, padding=1, padding_mode="replicate", bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(*layers)
