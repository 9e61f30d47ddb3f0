"""Checks of a series against physics: what the sun can give, and when."""

import numpy as np
import pandas as pd

from nowcast.core.errors import NowcastError, warn
from nowcast.core.progress import log
from nowcast.core.times import centre_offset, show_time
from nowcast.io.site import Place, SiteData
from nowcast.solar.position import cos_zenith
from nowcast.solar.sensors import normal_extraterrestrial
from nowcast.solar.timing import noon_offset

_LOWEST = -4.0  # W m-2
_SUN_SPEED = 2 * np.pi / 86400  # Radians a second: the cosine of the zenith angle changes no faster.
_NOON_TOLERANCE = pd.Timedelta("25min")
_SURELY_WRONG = pd.Timedelta("4h")
_MANY = 0.01  # As a share of the readings.


def highest_possible(middles: pd.DatetimeIndex, span: pd.Timedelta, place: Place | None) -> np.ndarray:
    """BSRN's physically possible limit of global irradiance in W m-2, for the highest sun within each ``span``.

    Without a place, the sun is taken to be overhead.
    """
    normal = normal_extraterrestrial(middles)
    if place is None:
        return 1.5 * normal + 100
    up = cos_zenith(middles, place.lat, place.lon) + _SUN_SPEED * span.total_seconds() / 2
    return 1.5 * normal * np.clip(up, 0, 1) ** 1.2 + 100


def mask_impossible(values: pd.Series, data: SiteData, label: str) -> pd.Series:
    """``values`` with NaN for irradiance outside BSRN's limits and for negative speeds."""
    if data.kind == "speed":
        impossible = values < 0
    elif data.kind in ("ghi", "tilted"):
        middles = pd.DatetimeIndex(values.index) + centre_offset(data.interval, label)
        span = pd.Timedelta(0) if label == "instant" else data.interval
        # A tilted sensor may face a low sun.
        highest = highest_possible(middles, span, data.place if data.kind == "ghi" else None)
        impossible = (values < _LOWEST) | (values > highest)
    else:
        return values
    if count := int(impossible.sum()):
        message = (
            f"{data.source}: masked {count} of {values.count()} readings as physically impossible, "
            f"the first at {show_time(impossible.idxmax())}."
        )
        if (impossible & (values > 0)).sum() > _MANY * values.count():
            warn(f"{message} Check --units, --timezone, --lat and --lon.")
        else:
            log.info("%s", message)
    return values.mask(impossible)


def check_noon(values: pd.Series, data: SiteData, label: str) -> None:
    """Warn if the middle of the series' daylight is not solar noon; refuse a longitude that has the wrong sign."""
    if data.place is None or not data.follows_sun:
        return
    lat, lon, _ = data.place
    centred = values.shift(freq=centre_offset(data.interval, label))
    offset, tolerance = noon_offset(centred, lat, lon), max(_NOON_TOLERANCE, data.interval / 3)
    if offset is None or abs(offset) <= tolerance:
        return
    minutes = round(offset / pd.Timedelta("1min"))
    side = "after" if minutes > 0 else "before"
    cause = f"{data.source}: the series has its noon {abs(minutes)} min {side} the sun's"
    mirrored = noon_offset(centred, lat, -lon)
    # Near Greenwich, local time read as UTC looks just like the wrong sign, so only a large offset settles it.
    if abs(offset) > _SURELY_WRONG and mirrored is not None and abs(mirrored) <= tolerance:
        raise NowcastError(
            f"{cause} at longitude {lon:g}, but agrees with the sun at {-lon:g}. East is positive: give "
            f"--lon {-lon:g}, or else the --timezone of its clock."
        )
    warn(f"{cause}. Check --timezone, --label and the sign of --lon (east is positive).")


def check_level(values: pd.Series, clear: np.ndarray, source: str) -> None:
    """Warn if irradiance and its clear sky seem to be in different units."""
    bright = (clear > 0.5 * clear.max()) & values.notna().to_numpy()
    if bright.sum() < 100 or values.index[-1] - values.index[0] < pd.Timedelta(days=14):  # It may just be overcast.
        return
    ratio = np.quantile(values.to_numpy()[bright] / clear[bright], 0.95)
    if not 0.4 < ratio < 2:
        warn(f"{source}: its brightest readings are {ratio:.2g} times the clear sky. Check --units and --column.")
