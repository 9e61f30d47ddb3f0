"""Public names that import their module on first use, so that the command line starts at once."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def lazy_exports(package: str, **homes: str) -> Callable[[str], Any]:
    """A ``__getattr__`` that finds each name in its home, a module under ``nowcast``, and subpackages by name."""

    def __getattr__(name: str) -> Any:
        if name in homes:
            return getattr(import_module(f"nowcast.{homes[name]}"), name)
        if not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return __getattr__
