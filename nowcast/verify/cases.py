"""Forecasts paired with what was observed, on the times and pixels that every model has."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid
from nowcast.core.names import GRID_DIMS
from nowcast.core.times import show_duration, show_time

_READ_BYTES = 64 * 2**20  # Lead times are read together until a model's members take this much.


class Cases:
    """The init and lead times that all ``forecasts`` share and ``truth`` can verify.

    The forecasts are keyed by the name that messages use for them. ``truth`` is as ``open_fields`` gives it; the
    variable compared is the one that it holds natively, irradiance or the clear-sky index.
    """

    def __init__(self, forecasts: Mapping[str, xr.Dataset], truth: xr.Dataset) -> None:
        self.truth, self.variable = truth, str(truth.attrs["quantity"])
        self.forecasts = {name: self._comparable(name, forecast) for name, forecast in forecasts.items()}
        self.leads, shared = self._shared("lead_time"), self._shared("init_time")
        verifiable = np.isin(shared.to_numpy()[:, None] + self.leads.to_numpy(), truth["time"].values)
        self.init_times = shared[verifiable.any(axis=1)]
        if self.init_times.empty:
            valid = pd.DatetimeIndex([shared[0] + self.leads[0], shared[-1] + self.leads[-1]])
            raise NowcastError(
                f"No common times: {truth.attrs['source']} ({_span(truth.indexes['time'])}) has no frame at a valid "
                f"time of {', '.join(forecasts)} ({_span(valid)}). Give --truth the fields observed at those times."
            )
        self.gaps: Counter[str] = Counter()  # Observed daylight pixels that each model lacked, so far.

    def fields(self, init_time: pd.Timestamp) -> Iterator[tuple[pd.Timedelta, dict[str, np.ndarray], np.ndarray]]:
        """For each verifiable lead time: every model's ``(member, lat, lon)``, and the observed ``(lat, lon)``.

        The observations are NaN at pixels not to be scored: unobserved, at night, or missing from any model.
        """
        leads = self.leads[(init_time + self.leads).isin(self.truth.indexes["time"])]
        largest = max(f.sizes["member"] * f.sizes["lat"] * f.sizes["lon"] for f in self.forecasts.values())
        together = max(_READ_BYTES // (4 * largest), 1)
        for start in range(0, len(leads), together):
            group = leads[start : start + together]
            ensembles = {name: self._members(name, init_time, group) for name in self.forecasts}
            observed = self._daylight(init_time + group)
            seen = np.isfinite(observed)
            for name, members in ensembles.items():
                lacking = seen & ~np.isfinite(members).all(axis=1)
                self.gaps[name] += int(np.count_nonzero(lacking))
                observed[lacking] = np.nan
            for position, lead in enumerate(group):
                yield lead, {name: members[position] for name, members in ensembles.items()}, observed[position]

    def _members(self, name: str, init_time: pd.Timestamp, leads: pd.Index) -> np.ndarray:
        forecast = self.forecasts[name]
        selected = forecast.variable.isel(
            init_time=forecast.indexes["init_time"].get_loc(init_time),
            lead_time=forecast.indexes["lead_time"].get_indexer(leads),
        )
        try:
            selected = selected.compute()
        except (RuntimeError, ValueError) as error:
            raise NowcastError(
                f"{name} is damaged at {show_time(init_time)} ({error}). Copy it again, or repeat the forecast."
            ) from error
        return np.ascontiguousarray(selected.transpose("lead_time", "member", "lat", "lon").values, dtype=np.float32)

    def _daylight(self, times: pd.DatetimeIndex) -> np.ndarray:
        frames = self.truth[[self.variable, "ghi_clear"]].sel(time=times)
        observed = frames[self.variable].values
        return np.where((frames["ghi_clear"].values <= 0) | np.isinf(observed), np.float32("nan"), observed)

    def _comparable(self, name: str, forecast: xr.Dataset) -> xr.DataArray:
        name, source = forecast.encoding.get("source", name), self.truth.attrs["source"]
        if self.variable not in forecast or set(forecast[self.variable].dims) != set(GRID_DIMS):
            raise NowcastError(
                f"{name} has no {self.variable} on ({', '.join(GRID_DIMS)}), which is what {source} holds. "
                "Give a forecast that has it."
            )
        if not Grid.of(forecast).matches(Grid.of(self.truth)):
            raise NowcastError(
                f"Different grids: {name} has {Grid.of(forecast)}, but {source} has {Grid.of(self.truth)}. "
                "Give the fields that the forecast was made from, with the same --bbox and --coarsen."
            )
        return forecast[self.variable]

    def _shared(self, axis: str) -> pd.Index:
        indexes = {name: forecast.indexes[axis] for name, forecast in self.forecasts.items()}
        shared = reduce(pd.Index.intersection, indexes.values())
        if shared.empty:
            spans = "; ".join(f"{name} has {_span(index)}" for name, index in indexes.items())
            raise NowcastError(
                f"No common times: the forecasts share no {axis} ({spans}). Evaluate them one at a time, or forecast "
                "the same times with each model."
            )
        return shared.sort_values()


def _span(times: pd.Index) -> str:
    show = show_duration if isinstance(times, pd.TimedeltaIndex) else show_time
    return " to ".join(dict.fromkeys(map(show, (times[0], times[-1])))) if len(times) else "none"
