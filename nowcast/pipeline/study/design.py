"""A study's file. Most of its sections hold keywords of the public function that they are named for."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, Self

from pydantic import Field, NonNegativeInt, PositiveInt, create_model, field_validator, model_validator

from nowcast.core.errors import NowcastError
from nowcast.core.settings import Settings
from nowcast.io.files.text import StrPath
from nowcast.io.presets import read_preset
from nowcast.pipeline.evaluate.job import evaluate
from nowcast.pipeline.fields.ingest import ingest
from nowcast.pipeline.forecast.batch.job import forecast_batch
from nowcast.pipeline.power.fit import fit
from nowcast.pipeline.power.horizon import horizon
from nowcast.training.dotted import merged

_TABLE_KEYS = ("timezone", "power_units", "label", "date_order", "decimal", "column", "time_column", "columns")
_GIVEN_BY_THE_STUDY = (
    *("out", "overwrite", "resume", "append", "update", "workers", "scheduler", "device", "seed"),
    *("dem", "irradiance", "horizon", "power", "stations", "production", "nwp"),
)
_READING = [name for name in inspect.signature(ingest).parameters if name != "bbox"]


def _keywords(function: Callable[..., Any], *without: str) -> Any:
    """A section with the function's keyword-only arguments, their types and their defaults."""
    fields: dict[str, Any] = {
        name: (parameter.annotation, parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind == parameter.KEYWORD_ONLY and name not in (*_GIVEN_BY_THE_STUDY, *without)
    }
    return create_model(function.__name__, __base__=Settings, **fields)


_TIME_KEYS = ("times", "start", "end", "every", "schedule")
_NOT_IN_FORECAST = (*_READING, "settings", "columns", "nwp_means")
Ingest, Horizon, Power = _keywords(ingest), _keywords(horizon, "columns"), _keywords(fit)
Forecast = _keywords(forecast_batch, *_NOT_IN_FORECAST)
OwnForecast = _keywords(forecast_batch, *_NOT_IN_FORECAST, *_TIME_KEYS)
Evaluate = _keywords(evaluate, *_TABLE_KEYS, "production_label")


class Data(Settings):
    """Paths, globs or URLs."""

    fields: str | list[str] | None = None
    training_fields: str | list[str] | None = None  # For the networks; by default ``fields``.
    nwp: str | list[str] | None = None
    nwp_means: str | None = None
    stations: str | None = None
    production: str | None = None
    dem: str | None = None


class Synthetic(Settings):
    """Made-up inputs, in place of ``data``."""

    days: PositiveInt = 26
    shape: tuple[PositiveInt, PositiveInt] = (32, 48)
    stations: PositiveInt = 8


class Entrant(Settings):
    """One of the models compared: one that is at hand, or one to train."""

    model: str | None = None
    train: str | None = None
    training: dict[str, Any] = Field(default_factory=dict)
    settings: dict[str, Any] = Field(default_factory=dict)
    forecast: OwnForecast = OwnForecast()  # type: ignore[valid-type]

    @model_validator(mode="before")
    @classmethod
    def _in_short(cls, values: Any) -> Any:
        return {"model": values} if isinstance(values, str) else values

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.model is None) == (self.train is None):
            raise ValueError("give either 'model', a name or a folder, or 'train', a preset or a file")
        return self


class Design(Settings):
    title: str = "A study"
    seed: NonNegativeInt = 0
    data: Data = Data()
    synthetic: Synthetic | None = None
    ingest: Ingest = Ingest()  # type: ignore[valid-type]
    ingest_training: Ingest = Ingest()  # type: ignore[valid-type]
    horizon: Horizon = Horizon()  # type: ignore[valid-type]
    power: Power = Power()  # type: ignore[valid-type]
    models: dict[str, Entrant | None] = Field(default_factory=dict)  # None takes one of a preset's out.
    forecast: Forecast = Forecast()  # type: ignore[valid-type]
    evaluate: Evaluate = Evaluate()  # type: ignore[valid-type]

    @model_validator(mode="before")
    @classmethod
    def _without_empty_sections(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {name: section for name, section in values.items() if section is not None}

    @field_validator("models")
    @classmethod
    def _fit_for_folders(cls, models: dict[str, Entrant | None]) -> dict[str, Entrant | None]:
        for name in models:
            if not re.fullmatch(r"\w([\w +.-]{0,58}[\w+])?", name):
                raise ValueError(f"{name!r} names files, so keep it to 60 letters, digits, spaces and + - . _")
        if len({name.casefold() for name in models}) < len(models):
            raise ValueError("two names differ only in case, and so would share a file. Rename one")
        return models

    def table_options(self) -> dict[str, Any]:
        """How the meters are read, in the words of ``evaluate``."""
        options = {key: value for key, value in given(self.power).items() if key in _TABLE_KEYS}
        return {"production_label" if key == "label" else key: value for key, value in options.items()}

    def time_options(self) -> dict[str, Any]:
        """Those of ``forecast`` that choose the init times; the paper's, if none says otherwise."""
        options = {key: getattr(self.forecast, key) for key in _TIME_KEYS}
        return (
            options if options["times"] or options["every"] else options | {"schedule": options["schedule"] or "paper"}
        )

    def forecast_options(self, entrant: Entrant) -> dict[str, Any]:
        shared = {key: value for key, value in given(self.forecast).items() if key not in _TIME_KEYS}
        return shared | given(entrant.forecast)


def given(section: Settings) -> dict[str, Any]:
    """The keywords that the file sets."""
    return section.model_dump(exclude_unset=True)


def read_design(conf: StrPath, settings: Mapping[str, Any] | None) -> Design:
    values = read_preset(conf)
    if "kind" in values:
        raise NowcastError(f"{conf} is for `nowcast train`. Give a study's file, or study-paper or study-synthetic.")
    values["data"] = read_preset(conf, as_text=True).get("data")  # A folder named 2019_2020 is no number.
    design = Design.parse(merged(values, _with_text_paths(settings or {})), str(conf))
    if design.synthetic and any(dict(design.data).values()):
        raise NowcastError(f"{conf} has both 'synthetic' and paths under 'data'. Remove one of them.")
    if not design.synthetic and not design.data.fields:
        raise NowcastError(
            f"{conf} names no satellite fields. Fill in 'fields' under 'data' in a copy, or add --set data.fields=PATH."
        )
    return design


def _with_text_paths(values: Any) -> Any:
    if isinstance(values, Mapping):
        return {key: _with_text_paths(value) for key, value in values.items()}
    if isinstance(values, list):
        return [_with_text_paths(value) for value in values]
    return values.__fspath__() if hasattr(values, "__fspath__") else values
