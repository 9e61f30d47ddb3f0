"""pvlib's tables and solar position, without importing the package: that takes longer than a forecast of fields."""

from functools import cache
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType


def pvlib_folder() -> Path:
    spec = find_spec("pvlib")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'pvlib'", name="pvlib")
    return Path(spec.origin).parent


@cache
def spa() -> ModuleType:
    """``pvlib.spa``, which needs nothing but NumPy."""
    spec = spec_from_file_location("pvlib.spa", pvlib_folder() / "spa.py")
    assert spec is not None
    assert spec.loader is not None
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
