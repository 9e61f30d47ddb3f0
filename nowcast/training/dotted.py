"""Nested configurations, and their settings by dotted names such as ``fit.steps``."""

from collections.abc import Mapping
from typing import Any


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``base`` with ``changes`` on top, section by section."""
    result = dict(base)
    for key, value in changes.items():
        both_sections = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both_sections else value
    return result


def with_settings(base: Mapping[str, Any], dotted: Mapping[str, Any]) -> dict[str, Any]:
    """As :func:`merged`, for changes by dotted name."""
    result = dict(base)
    for key, value in dotted.items():
        for name in reversed(key.split(".")):
            value = {name: value}
        result = merged(result, value)
    return result


def flattened(configuration: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Every setting by its dotted name."""
    flat: dict[str, Any] = {}
    for name, value in configuration.items():
        flat |= flattened(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {f"{prefix}{name}": value}
    return flat


def setting(configuration: Mapping[str, Any], key: str) -> Any:
    """A setting or a whole section; None if there is none."""
    value: Any = configuration
    for name in key.split("."):
        value = value.get(name) if isinstance(value, Mapping) else None
    return value
