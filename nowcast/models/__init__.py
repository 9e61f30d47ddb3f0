"""Nowcasters: past clear-sky index in, members out. Subclass ``Nowcaster`` to add one."""

from typing import TYPE_CHECKING

from nowcast.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nowcast.models.base import Context, Nowcaster, Prediction

__all__ = ["Context", "Nowcaster", "Prediction"]

__getattr__ = lazy_exports(__name__, **dict.fromkeys(__all__, "models.base"))
