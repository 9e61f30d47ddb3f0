"""How each kind of model is trained."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import pandas as pd
import xarray as xr
from torch import Tensor

from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid
from nowcast.io.stores.models import ModelInfo
from nowcast.training.config import Config
from nowcast.training.data import FieldsDataModule
from nowcast.training.fit import Run, fit
from nowcast.training.task import Task

# Each module has a ``Recipe``: a ``Config`` with a ``network`` section and ``train(fields, run) -> Outcome``. One
# that sets ``needs_nwp`` is also given ``nwp``.
RECIPES = {
    "corrector": "nowcast.training.corrector",
    "crpsnet": "nowcast.training.crpsnet",
    "irradiancenet": "nowcast.training.irradiancenet",
    "shadecast": "nowcast.training.shadecast",
}

_CHOICE_OF_SAMPLES = ("crop", "most_missing", "validation_windows", "nwp", "hours_ahead")


@dataclass(frozen=True)
class Outcome:
    weights: dict[str, dict[str, Tensor]]  # By part.
    records: dict[str, dict[str, Any]]  # By part, as ``fit`` gives them.
    times: pd.DatetimeIndex  # Of all that it trained or validated on.
    grid: Grid | None = None  # What the network learned on, if not the grid of the fields.
    reused: ModelInfo | None = None  # The model that gave it some of its parts.


def parse_recipe(values: Mapping[str, Any], owner: str) -> Any:
    if not isinstance(kind := values.get("kind"), str) or kind not in RECIPES:
        raise NowcastError(f"{owner}: 'kind' is {kind!r}. Set it to one of {', '.join(RECIPES)}.")
    return import_module(RECIPES[kind]).Recipe.parse({k: v for k, v in values.items() if k != "search"}, owner)


def check_nwp(recipe: Config, nwp: Any, owner: str) -> None:
    """Refuse a missing weather model, and one that would be ignored."""
    if recipe.needs_nwp and nwp is None:
        raise NowcastError(f"{owner} learns from past runs of a weather model. Give them with --nwp PATH.")
    if nwp is not None and not recipe.needs_nwp:
        raise NowcastError(f"{owner} learns from the fields alone. Leave out --nwp, or train corrector-small.")


def changes_loss(key: str) -> bool:
    """Whether the validation loss measures something else once this dotted setting changes."""
    section, _, name = key.partition(".")
    if section == "samples":
        return name.partition(".")[0] in _CHOICE_OF_SAMPLES
    return section == "loss" and name != "recompute"


def train_on_windows(task: Task, config: Config, fields: xr.Dataset, run: Run) -> Outcome:
    """The whole recipe of a network that is trained in one piece."""
    data = FieldsDataModule(fields, config.samples, run.seed)
    weights, record = fit(task, data, run, config.kind)
    return Outcome({"weights": weights}, {"weights": record}, data.times)
