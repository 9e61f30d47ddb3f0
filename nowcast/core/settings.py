"""Settings: typed, frozen, and strict about unknown keys."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from nowcast.core.errors import NowcastError


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any] | None, owner: str) -> Self:
        """Check ``values``, and explain what is wrong with them in terms of ``owner``, a model or a file."""
        try:
            return cls.model_validate(dict(values or {}))
        except ValidationError as error:
            faults = [cls._explain(fault) for fault in error.errors()]
            raise NowcastError(f"{owner}: {' '.join(faults)}") from None

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] == "missing":
            return f"the setting {key!r} is missing; give it with --set {key}=VALUE."
        if fault["type"] != "extra_forbidden":
            subject = f"{key}={fault['input']!r} is not valid: " if key else ""
            return f"{subject}{fault['msg'].removeprefix('Value error, ')}."
        section: Any = cls
        for name in fault["loc"][:-1]:
            section = section.model_fields[name].annotation if hasattr(section, "model_fields") else None
        known = list(getattr(section, "model_fields", ()))
        if close := get_close_matches(str(fault["loc"][-1]), known, n=1):
            return f"unknown setting {key!r}; did you mean {close[0]!r}?"
        return f"unknown setting {key!r}; " + (f"choose from {', '.join(known)}." if known else "remove it.")
