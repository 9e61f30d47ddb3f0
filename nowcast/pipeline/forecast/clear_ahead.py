"""The clear sky at the times that are forecast."""

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.grid import Grid
from nowcast.core.stages import stage
from nowcast.core.times import to_duration
from nowcast.models.gaps import interpolate
from nowcast.solar.clearsky import DAYLIGHT_CLEAR_SKY, clear_sky
from nowcast.solar.scan import delay_of, delay_seconds

# W m-2. From this clear sky up, the ratio of two models says more about the air than about their low-sun formulas.
_TRUSTED_CLEAR_SKY = 200.0


@stage("clear sky")
def clear_sky_ahead(
    fields: xr.Dataset,
    time: pd.Timestamp,
    leads: pd.TimedeltaIndex,
    *,
    as_scanned: bool = True,
    pixels: np.ndarray | None = None,
) -> np.ndarray:
    """Clear-sky irradiance ``(lead, lat, lon)`` in W m-2 that matches the index of ``fields``.

    A product's own clear sky ends with its newest frame, and a forecast from an archive should know no more than a
    live one. So it is continued along the Solis curve, from its ratio to that curve at the last frame. It is for the
    time of each pixel's scan, or without ``as_scanned`` for the valid times themselves. Given the flat numbers of
    some ``pixels``, it is ``(lead, pixel)``.
    """
    grid, own = Grid.of(fields), fields.attrs["clear_sky"] == "file"

    def modelled(times: pd.DatetimeIndex, pixels: np.ndarray | None, as_scanned: bool = True) -> np.ndarray:
        latitude, longitude, altitude = grid.lat[:, None], grid.lon, fields["altitude"].to_numpy()
        if pixels is not None:
            row, column = np.unravel_index(pixels, grid.shape)
            latitude, longitude, altitude = grid.lat[row], grid.lon[column], altitude[row, column]
        return clear_sky(
            times,
            latitude,
            longitude,
            altitude,
            model="solis" if own else fields.attrs["clear_sky"],
            interval=to_duration(fields.attrs["cadence"]),
            label=fields.attrs["label"],
            delay=delay_seconds(delay_of(fields.attrs), latitude) if as_scanned else 0,
        )

    ahead = modelled(time + leads, pixels, as_scanned)
    if not own:
        return ahead
    stamps = fields.indexes["time"]
    last = int(stamps.searchsorted(time, side="right")) - 1
    if last < 0:
        return ahead
    frame = fields["ghi_clear"].variable[last].to_numpy()

    def compared(pixels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        theirs, ours = frame if pixels is None else frame.take(pixels), modelled(stamps[last : last + 1], pixels)[0]
        return ours, theirs / np.maximum(ours, DAYLIGHT_CLEAR_SKY), (theirs > 0) & (ours >= DAYLIGHT_CLEAR_SKY)

    ours, ratio, known = compared(pixels)
    if not known.all():  # A gap is filled from the whole grid.
        if pixels is not None:
            _, ratio, known = compared(None)
        if not known.any():
            return ahead
        ratio = interpolate(ratio, known)
        ratio = ratio if pixels is None else ratio.take(pixels)
    # A ratio taken at dawn fades as the sun climbs.
    trust = np.minimum(ours / np.clip(ahead, 1, _TRUSTED_CLEAR_SKY), 1)
    return ahead * (1 + (ratio - 1) * trust)
