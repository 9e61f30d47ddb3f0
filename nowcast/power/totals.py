"""Zone and fleet totals."""

import numpy as np
import xarray as xr

from nowcast.core.names import ATTRS


def sum_power(power: xr.DataArray) -> xr.Dataset:
    """Totals in kW of ``power(..., station)``, member by member over the stations that have power, and their counts.

    A total of no station is NaN. A count is the least over the members, and has no ``member`` dimension. Zones come
    from the ``station_zone`` coordinate; where no station has one, there are no zone variables.
    """
    power = power.transpose(..., "station")
    values, dims = power.to_numpy(), power.dims[:-1]
    zones = power["station_zone"].to_numpy().astype(str)
    total, count = _sum(values)
    totals = xr.Dataset({"fleet_power": (dims, total), "fleet_count": (dims, count)})
    if names := sorted(set(zones.tolist()) - {""}):
        sums, counts = zip(*(_sum(values[..., zones == name]) for name in names), strict=True)
        totals["zone_power"] = (*dims, "zone"), np.stack(sums, axis=-1)
        totals["zone_count"] = (*dims, "zone"), np.stack(counts, axis=-1)
        totals = totals.assign_coords(zone=np.array(names, dtype=object))
    for name in map(str, list(totals)):
        if name.endswith("_count"):
            totals[name] = totals[name].min("member")
        totals[name].attrs = dict(ATTRS[name])
    return totals


def _sum(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(power)
    count = known.sum(axis=-1)
    total = power.sum(axis=-1, where=known, dtype=float)
    return np.where(count > 0, total, np.nan).astype(np.float32), count.astype(np.float32)
