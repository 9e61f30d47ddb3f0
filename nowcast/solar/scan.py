"""The scan delay: how long after a frame's stamp the satellite saw a pixel.

A delay travels as text, in attributes and ``model.json``: a duration, or the name of an imager, whose delay goes by
latitude. Stored files rely on what each name means, so a better curve takes a new name.
"""

from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nowcast.core.errors import NowcastError, warn
from nowcast.core.times import show_duration, to_duration

NO_DELAY = "0s"

_LONGEST = pd.Timedelta("30min")  # The slowest full disk, that of the first Meteosats.
_EARTH_KM, _ORBIT_KM = 6371.0, 42164.0
_SEVIRI_LINE = 3.0004 / 35785.8  # Radians.


def _seviri(latitude: np.ndarray) -> np.ndarray:
    """The full disk: five of its 3712 lines a second, from the south, ending 760 s after the stamp (LSA SAF)."""
    angle = np.radians(latitude)
    north = np.arctan2(_EARTH_KM * np.sin(angle), _ORBIT_KM - _EARTH_KM * np.cos(angle))
    return 760 - (1856.5 - north / _SEVIRI_LINE) / 5


def _fci(latitude: np.ndarray) -> np.ndarray:
    """Open-Meteo's estimate for DWD's grid."""
    return np.interp(latitude, [-38, 65], [180, 504])


IMAGERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {"seviri": _seviri, "fci": _fci}


def checked_delay(value: Any) -> str:
    """A delay in its one spelling. It is negative where the stamp comes after the scan."""
    text = f"{value.total_seconds()}s" if isinstance(value, timedelta) else str(value).strip().lower()
    if text in IMAGERS:
        return text
    size = text.removeprefix("-")
    if size.startswith("0") and size.lstrip("0.") in ("", "s", "min", "h"):
        return NO_DELAY
    try:
        if (duration := to_duration(size)) <= _LONGEST:
            return "-" * (size != text) + show_duration(duration) if duration.round("s") else NO_DELAY
    except NowcastError:
        pass
    raise NowcastError(
        f"{value!r} is not a scan delay. Give --scan-delay auto, {', '.join(IMAGERS)}, 0, or a duration of up to "
        f"{show_duration(_LONGEST)} with its unit, such as 11min."
    )


def delay_of(attrs: Mapping[Any, Any]) -> str:
    """The delay that fields or a forecast record. Those of release 0.1.0 record none, and were made with none."""
    return checked_delay(attrs.get("scan_delay", NO_DELAY))


def delay_seconds(delay: str, latitude: ArrayLike) -> np.ndarray:
    """The delay at each latitude (degrees)."""
    latitude = np.asarray(latitude, dtype=float)
    if delay in IMAGERS:
        return IMAGERS[delay](latitude)
    return np.full(latitude.shape, pd.Timedelta(delay).total_seconds())


def mean_delay(delay: str, latitude: ArrayLike) -> pd.Timedelta:
    """One delay for a whole area, to the second."""
    return pd.Timedelta(seconds=round(delay_seconds(delay, latitude).mean()))


def warn_of_other_delay(model: object, learned: str, given: str) -> None:
    """A model has learned whatever error of timing its fields had. Two imagers' own delays leave none."""
    if learned != given and not {learned, given} <= IMAGERS.keys():
        warn(
            f"{model} learned from fields with the scan delay {learned}, but these are read with {given}, so its "
            f"forecasts may be biased in the morning and evening. Add --scan-delay {learned}, or fit it again."
        )
