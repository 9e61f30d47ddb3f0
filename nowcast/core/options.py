"""From a public function's keywords to the one object of options that travels inside."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

T = TypeVar("T")


def gather(kind: type[T], arguments: Mapping[str, Any]) -> T:
    """The dataclass ``kind``, filled from the ``arguments`` that bear its fields' names, such as ``locals()``."""
    return kind(**{field.name: arguments[field.name] for field in fields(kind)})  # type: ignore[arg-type]
