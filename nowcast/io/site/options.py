"""What the user may say about a site and its file."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from difflib import get_close_matches
from inspect import signature
from os import PathLike, fspath
from typing import Any, Literal, Self, TypedDict

from pydantic import Field, field_validator, model_validator

from nowcast.core.errors import NowcastError
from nowcast.core.settings import Settings
from nowcast.core.times import Label, find_zone, show_duration, to_duration
from nowcast.io.files.text import StrPath

_OTHER_NAMES = {"latitude": "lat", "longitude": "lon", "elevation": "altitude", "tz": "timezone"}


class SiteKeywords(TypedDict, total=False):
    """The fields of :class:`SiteOptions` as the public functions take them, for editors and type checkers."""

    lat: float | None
    lon: float | None
    altitude: float | None
    column: str | None
    clear_column: str | None
    clear_file: StrPath | None
    label: str | None
    timezone: str | None
    date_order: str | None
    decimal: str | None
    time_column: str | None
    units: str | None
    quantity: str | None
    predictors: str | Sequence[str] | None
    max_zenith: float | None
    step: str | timedelta | None
    clear_sky: str | None


def given_keywords(keywords: Mapping[str, Any], function: Callable[..., object]) -> dict[str, Any]:
    """Those of ``function``'s reading keywords that are not None. A name that it does not know is refused."""
    own = [name for name, p in signature(function).parameters.items() if p.kind != p.VAR_KEYWORD and name != "self"]
    for name in keywords:
        if name not in SiteOptions.model_fields:
            known = [*own, *SiteOptions.model_fields]
            close = [_OTHER_NAMES[name]] if name in _OTHER_NAMES else get_close_matches(name, known, n=1)
            fix = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise NowcastError(f"{function.__name__}() has no argument {name!r}. {fix}")
    return {name: value for name, value in keywords.items() if value is not None}


class SiteOptions(Settings):
    """Named as the flags of ``nowcast site``. None leaves a matter to the file.

    ``lat`` and ``lon`` are in degrees north and east, ``altitude`` in metres, and ``max_zenith``, the low-sun cut, in
    degrees. ``quantity`` is ``ghi``, or ``other`` for a series without a clear sky. ``predictors`` are columns; one
    named like ``satellite@15min`` serves that horizon alone. ``step`` is a coarser step to average to.
    """

    lat: float | None = Field(default=None, ge=-90, le=90)
    lon: float | None = Field(default=None, ge=-180, le=360)
    altitude: float | None = Field(default=None, ge=-500, le=9000)
    column: str | None = None
    clear_column: str | None = None
    clear_file: str | None = None
    label: Label | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    time_column: str | None = None
    units: str | None = None
    quantity: Literal["ghi", "other"] | None = None
    predictors: tuple[str, ...] = ()
    max_zenith: float = Field(default=85.0, gt=0, le=90)
    step: str | None = None
    clear_sky: Literal["solis", "ineichen"] = "solis"

    @field_validator("clear_file", mode="before")
    @classmethod
    def _path_as_text(cls, path: Any) -> Any:
        return fspath(path) if isinstance(path, PathLike) else path

    @field_validator("step", mode="before")
    @classmethod
    def _step_as_text(cls, step: Any) -> str | None:
        return None if step is None else show_duration(to_duration(step))

    @field_validator("predictors", mode="before")
    @classmethod
    def _split_names(cls, names: Any) -> Any:
        if isinstance(names, str):
            return [name.strip() for name in names.split(",") if name.strip()]
        return () if names is None else names

    @model_validator(mode="after")
    def _check(self) -> Self:
        find_zone(self.timezone)
        if (self.lat is None) != (self.lon is None):
            raise ValueError("give --lat and --lon together")
        if self.clear_column and self.clear_file:
            raise ValueError("give --clear-column or --clear-file, not both")
        return self
