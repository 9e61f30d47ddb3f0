"""The clear sky at the times that are forecast."""

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.grid import Grid
from nowcast.core.times import to_duration
from nowcast.models.gaps import interpolate
from nowcast.solar.clearsky import DAYLIGHT_CLEAR_SKY, clear_sky
from nowcast.solar.scan import delay_of, delay_seconds

# W m-2. From this clear sky up, the ratio of two models says more about the air than about their low-sun formulas.
_TRUSTED_CLEAR_SKY = 200.0


def clear_sky_ahead(
    fields: xr.Dataset, time: pd.Timestamp, leads: pd.TimedeltaIndex, *, as_scanned: bool = True
) -> np.ndarray:
    """Clear-sky irradiance ``(lead, lat, lon)`` in W m-2 that matches the index of ``fields``.

    A product's own clear sky ends with its newest frame, and a forecast from an archive should know no more than a
    live one. So it is continued along the Solis curve, from its ratio to that curve at the last frame. It is for the
    time of each pixel's scan, or without ``as_scanned`` for the valid times themselves.
    """
    grid, own = Grid.of(fields), fields.attrs["clear_sky"] == "file"
    delay = delay_seconds(delay_of(fields.attrs), grid.lat[:, None])

    def modelled(times: pd.DatetimeIndex, delay: np.ndarray | float) -> np.ndarray:
        return clear_sky(
            times,
            grid.lat[:, None],
            grid.lon,
            fields["altitude"].to_numpy(),
            model="solis" if own else fields.attrs["clear_sky"],
            interval=to_duration(fields.attrs["cadence"]),
            label=fields.attrs["label"],
            delay=delay,
        )

    ahead = modelled(time + leads, delay if as_scanned else 0)
    if not own:
        return ahead
    stamps = fields.indexes["time"]
    last = int(stamps.searchsorted(time, side="right")) - 1
    if last < 0:
        return ahead
    theirs, ours = fields["ghi_clear"].variable[last].to_numpy(), modelled(stamps[last : last + 1], delay)[0]
    known = (theirs > 0) & (ours >= DAYLIGHT_CLEAR_SKY)
    if not known.any():
        return ahead
    ratio = interpolate(theirs / np.maximum(ours, DAYLIGHT_CLEAR_SKY), known)
    # A ratio taken at dawn fades as the sun climbs.
    trust = np.minimum(ours / np.clip(ahead, 1, _TRUSTED_CLEAR_SKY), 1)
    return ahead * (1 + (ratio - 1) * trust)
