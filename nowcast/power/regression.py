"""One boosted-tree model per station, from irradiance to power (Lanzilao and Meyer 2026, section 3.2).

Both recipes predict ``line + trees``, as a share of the station's P95. The paper's has no line, and least-squares trees
on its seven predictors. The default fits a line through the parts of the irradiance, and trees to what it leaves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xgboost
from pydantic import Field

from nowcast.core.errors import NowcastError
from nowcast.core.settings import Settings
from nowcast.core.splits import TEST, TRAIN, split_of
from nowcast.power.features import COLUMNS, PAPER

MIN_DAYS, MIN_ROWS = 5, 40
_FOLDS = 3
_GHI = COLUMNS.index("ghi")
_LINE = [COLUMNS.index(name) for name in ("ghi", "diffuse", "beam_east", "beam_north", "beam_up")]


class TooLittleHistory(NowcastError):
    """A station's record is too short, or too empty, to learn from."""


class FitSettings(Settings):
    recipe: Literal["default", "paper"] = "default"
    trials: int = Field(0, ge=0)


@dataclass
class StationModel:
    booster: xgboost.Booster
    numbers: dict[str, Any]


def fit_station(
    design: np.ndarray,
    power: np.ndarray,
    days: np.ndarray,
    settings: FitSettings,
    *,
    device: str = "cpu",
    seed: int = 0,
) -> tuple[StationModel, np.ndarray]:
    """Fit one station; also return held-out predictions in kW, NaN on the test days."""
    split = split_of(days)
    known = np.isfinite(power) & np.isfinite(design[:, _GHI]) & (split != TEST)
    training = known & (split == TRAIN)
    if len(np.unique(days[training])) < MIN_DAYS or training.sum() < MIN_ROWS:
        raise TooLittleHistory(f"It needs {MIN_DAYS} training days and {MIN_ROWS} daylight readings.")
    p95 = float(np.percentile(power[training], 95))
    if p95 <= 0:
        raise TooLittleHistory("Its power is zero nearly all the time.")

    def learn(rows: np.ndarray) -> StationModel:
        x, y, line = design[rows], power[rows] / p95, np.zeros(len(COLUMNS))
        if settings.recipe == "paper":
            x = x * np.isin(COLUMNS, PAPER)
        else:
            line[_LINE] = np.linalg.lstsq(x[:, _LINE], y)[0]
        loss = "reg:squarederror" if settings.recipe == "paper" else "reg:absoluteerror"
        options = {"objective": loss, "max_depth": 5, "eta": 0.15, "nthread": 1, "seed": seed, "device": device}
        booster = xgboost.train(options, xgboost.DMatrix(x, y - x @ line, nthread=1), 60)
        booster.set_param({"device": "cpu"})
        return StationModel(booster, {"p95": p95, "line": line.tolist()})

    held_out = np.full(len(power), np.nan, np.float32)
    fold = np.unique(days, return_inverse=True)[1] % _FOLDS
    for number in range(_FOLDS):
        rows = known & (fold == number)
        held_out[rows] = predict([learn(known & ~rows)], design[None, rows])[0]
    return learn(known), held_out


def predict(models: Sequence[StationModel], design: np.ndarray) -> np.ndarray:
    """Power in kW on (station, row) from a design on (station, row, column); NaN where irradiance is missing."""
    share = np.empty(design.shape[:2], np.float32)
    if not share.size:
        return share
    for station, model in enumerate(models):
        share[station] = model.booster.inplace_predict(design[station], validate_features=False)
    share += (design @ np.array([model.numbers["line"] for model in models], np.float32)[..., None])[..., 0]
    return np.maximum(share, 0) * np.array([model.numbers["p95"] for model in models], np.float32)[:, None]
