"""What of a forecast is kept: which variables, and members or their quantiles."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import xarray as xr

from nowcast.core.errors import NowcastError
from nowcast.core.limits import show_bytes
from nowcast.core.names import ATTRS, QUALITY_DTYPE
from nowcast.core.quantiles import Quantiles, listed, member_quantiles, name_quantiles
from nowcast.core.stages import stage
from nowcast.core.tensors import Device
from nowcast.io.forecast.summed import summed_stations_attrs
from nowcast.power.ceilings import BRIGHTEST_INDEX, ceiling, with_limits
from nowcast.power.statistics import sampling_of

Variables = str | Iterable[str]

_SORTED_AT_ONCE = 2**20  # Values, so that no sorted copy of a whole ensemble of fields is held.
_GROUPS = {
    "fields": ("ghi", "clearsky_index", "quality"),
    "stations": ("station_ghi", "power", "zone_power", "fleet_power"),
}
_COUNTS = {"zone_power": "zone_count", "fleet_power": "fleet_count"}
_PLACES = dict.fromkeys(_GROUPS["fields"], "pixel") | {
    "station_ghi": "station",
    "power": "station",
    "zone_power": "zone",
    "fleet_power": "fleet",
}
_NEEDS = {
    "stations": "--stations FILE or --power FOLDER",
    "station_ghi": "--stations FILE or --power FOLDER",
    "zone_power": "--stations FILE with capacity and zone columns",
}


class Selection:
    """The ``variables`` and ``quantiles`` of :func:`nowcast.forecast`, checked against what a run can give.

    ``places`` counts the run's ``pixel``, ``station`` and ``zone``; its ``fleet`` is 1 if it gives power.
    """

    def __init__(
        self,
        variables: Variables | None,
        quantiles: Quantiles | None,
        places: Mapping[str, int],
        device: Device = "cpu",
    ) -> None:
        self._places, self._device = places, device
        offered = [name for name, place in _PLACES.items() if places[place] and (name != "power" or places["fleet"])]
        self.names = offered if variables is None else _choose(variables, offered)
        self.levels = None if quantiles is None else list(name_quantiles(quantiles).values())

    @classmethod
    def check(cls, variables: Variables | None, quantiles: Quantiles | None) -> None:
        """Refuse what no run could give."""
        cls(variables, quantiles, dict.fromkeys(_PLACES.values(), 1))

    def wants(self, group: str) -> bool:
        """Whether any variable of ``fields`` or of ``stations`` is kept."""
        return any(name in self.names for name in _GROUPS[group])

    @stage("quantiles")
    def apply(self, forecast: xr.Dataset) -> xr.Dataset:
        """The part that is kept. Totals are already summed by member, so their quantiles are the totals' own."""
        unwanted = [name for name in _PLACES if name not in self.names]
        unwanted += [count for total, count in _COUNTS.items() if total in unwanted]
        unwanted += ["station_off"] * ("power" in unwanted)
        whole = with_limits(forecast)
        forecast = whole.drop_vars(unwanted + ["altitude"] * (not self.wants("fields")), errors="ignore")
        used = {dim for variable in forecast.data_vars.values() for dim in variable.dims}
        if "station" not in used and any(total in forecast for total in _COUNTS):
            forecast = forecast.assign_attrs(summed_stations_attrs(forecast))
        forecast = forecast.drop_dims({"station", "zone"} - used, errors="ignore")
        if self.levels is None:
            return forecast
        # xarray is slow to copy names, and the quantiles need none.
        whole = whole.drop_vars(["station", "station_zone", "power_method"], errors="ignore")
        each = [whole.isel(init_time=time) for time in range(whole.sizes["init_time"])]
        reduced = {
            name: _quantiles(each, str(name), self.levels, self._device) if "member" in variable.dims else variable
            for name, variable in forecast.data_vars.variables.items()
        }
        coords = {name: forecast.variables[name] for name in forecast.coords if name != "member"}
        coords["quantile"] = xr.Variable("quantile", self.levels, ATTRS["quantile"])
        return xr.Dataset(reduced, coords, forecast.attrs | {"members": forecast.sizes["member"]})

    def describe_size(self, count: int, steps: int, members: int) -> str:
        """The uncompressed size of ``count`` init times, and what each flag that shrinks it would leave."""
        depth = members if self.levels is None else len(self.levels)

        def size(names: Iterable[str], depth: int) -> str:
            return show_bytes(count * steps * sum(self._bytes(name, depth) for name in names))

        options = {}
        if self.wants("fields") and self.wants("stations"):
            options["--variables stations"] = size(set(self.names) - set(_GROUPS["fields"]), depth)
        if {"ghi", "clearsky_index"} <= set(self.names):
            options["--variables ghi"] = size(["ghi"], depth)
        if not self.wants("fields") and "fleet_power" in self.names and len(self.names) > 1:
            options["--variables fleet_power"] = size(["fleet_power"], depth)
        if depth > 3:
            options["--quantiles 0.1,0.5,0.9"] = size(self.names, 3)
        text = f"{count:,} init time{'s' * (count != 1)}: up to {size(self.names, depth)} before compression."
        smaller = "; ".join(f"{left} with {flag}" for flag, left in options.items())
        return f"{text} It would be {smaller}." if smaller else text

    def _bytes(self, name: str, depth: int) -> int:
        """Of one lead time."""
        each = np.dtype(QUALITY_DTYPE).itemsize if name == "quality" else 4 * (depth + (name in _COUNTS))
        return each * self._places[_PLACES[name]]


def _choose(variables: Variables, offered: list[str]) -> list[str]:
    chosen: set[str] = set()
    for word in (word for item in listed(variables) for word in listed(str(item))):
        if word not in _GROUPS and word not in _PLACES:
            raise NowcastError(f"--variables has no {word!r}. Choose from {', '.join([*_GROUPS, *_PLACES])}.")
        if not (names := set(_GROUPS.get(word, [word])) & set(offered)):
            needs = _NEEDS.get(word, "--stations FILE with a capacity column, or --power FOLDER")
            raise NowcastError(f"--variables {word} needs {needs}. Give that, or choose from {', '.join(offered)}.")
        chosen |= names
    if not chosen - {"quality"}:
        raise NowcastError("--variables names nothing that is forecast. Give a list such as ghi,quality, or stations.")
    return [name for name in offered if name in chosen]


def _quantiles(each: list[xr.Dataset], name: str, levels: list[float], device: Device) -> xr.Variable:
    """Of one variable, from the forecast of ``each`` init time."""
    first = each[0].variables[name].transpose("lead_time", "member", ...)
    (steps, members, *places), sampling = first.shape, sampling_of(each[0], name)
    values = np.empty((len(each), steps, len(levels), *places), first.dtype)
    size = max(1, _SORTED_AT_ONCE * steps // first.size)
    for forecast, out in zip(each, values.reshape(len(each), steps, len(levels), -1).swapaxes(1, 2), strict=True):
        flat = forecast.variables[name].transpose(*first.dims).to_numpy().reshape(steps, members, -1).swapaxes(0, 1)
        for leads, most in _ceilings(forecast, name, size, device):
            out[:, leads] = member_quantiles(flat[:, leads], levels, 0, most, sampling, device)
    return xr.Variable(("init_time", "lead_time", "quantile", *first.dims[2:]), values, first.attrs)


def _ceilings(forecast: xr.Dataset, name: str, size: int, device: Device) -> Iterator[tuple[slice, np.ndarray | float]]:
    """Of one init time, ``size`` lead times at a time: which they are, and their ceiling on (lead, place)."""
    most = ceiling(forecast, name, device)
    for first in range(0, len(most), size):
        leads = slice(first, first + size)
        if name == "ghi":
            ghi, index = (forecast[key].to_numpy()[leads].sum(axis=1) for key in ("ghi", "clearsky_index"))
            yield leads, BRIGHTEST_INDEX * (ghi / np.maximum(index, 1e-12)).reshape(len(ghi), -1)
        else:
            yield leads, BRIGHTEST_INDEX if name == "clearsky_index" else most[leads]
