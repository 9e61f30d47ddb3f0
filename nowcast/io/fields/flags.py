"""What each product's own flags say of its pixels. No rule fits all: some flag every morning and evening."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nowcast.io.fields.containers import Contents
from nowcast.solar.position import cos_zenith


@dataclass(frozen=True)
class Flagged:
    """Flags on ``(time, row, column)``, their times, their places on ``(row, column)``, and their file."""

    codes: np.ndarray
    times: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    contents: Contents


def _lsasaf(flags: Flagged) -> np.ndarray:
    """Bits 5 to 7 say: out of limits, failed, beyond the view angle, not processed."""
    return np.isin((flags.codes >> 5) & 7, (2, 3, 6, 7))


def _goes(flags: Flagged) -> np.ndarray:
    """1 is also set wherever the sun or the satellite is over 70 degrees from the zenith, and those pixels are kept."""
    lat, lon = flags.lat, flags.lon
    bad = (flags.codes == 1) & (cos_zenith(flags.times, lat, lon) > np.cos(np.radians(67)))  # The sun moves in a scan.
    if (satellite := flags.contents.variables.get("nominal_satellite_subpoint_lon")) is not None:
        # The satellite is 70 degrees from the zenith at 62 degrees of arc from the point below it.
        bad &= np.cos(np.radians(lat)) * np.cos(np.radians(lon - satellite.read().flat[0])) > np.cos(np.radians(61))
    return bad


def _osisaf(flags: Flagged) -> np.ndarray:
    """The confidence levels erroneous and bad."""
    return np.isin(flags.codes, (1, 2))


# By product: the irradiance, the variable that flags it, and which pixels are not to be used.
_RULES: dict[str | None, tuple[str, str, Callable[[Flagged], np.ndarray]]] = {
    "lsasaf": ("DSSF_TOT", "quality_flag", _lsasaf),
    "goes": ("DSR", "DQF", _goes),
    "osisaf": ("ssi", "ssi_confidence_level", _osisaf),
}


def find_flags(contents: Contents, product: str | None, key: str) -> tuple[str, Callable[[Flagged], np.ndarray]] | None:
    """The variable that flags the pixels of ``key``, and its rule."""
    if product not in _RULES:
        return None
    flagged, name, rule = _RULES[product]
    if key != flagged or name not in contents.variables:
        return None
    return (name, rule) if set(contents.variables[name].dims) == set(contents.variables[key].dims) else None
