"""Zone and fleet totals."""

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.names import ATTRS
from nowcast.core.stages import stage
from nowcast.core.tensors import Device, to_array, to_tensor

_ROWS = 32  # At a time, so that the temporaries stay in the cache.


@stage("totals")
def sum_power(power: xr.DataArray, device: Device = "cpu") -> xr.Dataset:
    """Totals in kW of ``power(..., station)``, member by member over the stations that have power, and their counts.

    A total of no station is NaN. A count is the least over the members, and has no ``member`` dimension. Zones come
    from the ``station_zone`` coordinate; where no station has one, there are no zone variables.
    """
    power = power.transpose(..., "station")
    values, dims = power.to_numpy(), power.dims[:-1]
    zones, names = pd.factorize(power["station_zone"].to_numpy(), sort=True, use_na_sentinel=False)
    sums, counts = _sum_by_zone(values, zones, len(names), device)
    counts, each = counts.min(dims.index("member")), [dim for dim in dims if dim != "member"]
    totals, coords = {"fleet_power": (dims, sums[..., -1]), "fleet_count": (each, counts[..., -1])}, {}
    if len(named := np.flatnonzero(names != "")):
        totals["zone_power"] = (*dims, "zone"), sums[..., named]
        totals["zone_count"] = [*each, "zone"], counts[..., named]
        coords["zone"] = names[named].astype(str).astype(object)
    return xr.Dataset({name: (*total, dict(ATTRS[name])) for name, total in totals.items()}, coords)


def _sum_by_zone(power: np.ndarray, zones: np.ndarray, count: int, device: Device) -> tuple[np.ndarray, np.ndarray]:
    """Sums and counts of the known values, on (..., zone). After the ``count`` zones comes the whole fleet."""
    import torch

    rows, zone = to_tensor(power, device).unsqueeze(0).flatten(0, -2), to_tensor(zones, device, np.int64)
    sums = rows.new_zeros(len(rows), count + 1, dtype=torch.float64)
    counts = rows.new_zeros(sums.shape)
    for part, total, number in zip(*(whole.split(_ROWS) for whole in (rows, sums, counts)), strict=True):
        total.scatter_add_(1, zone.expand_as(part), part.nan_to_num(0, np.inf, -np.inf).double())
        number.scatter_add_(1, zone.expand_as(part), part.clamp(1, 1).nan_to_num_(0))  # 1 unless it is NaN.
    sums[:, -1], counts[:, -1] = sums.sum(1), counts.sum(1)
    shape = (*power.shape[:-1], count + 1)
    return to_array(sums.float().where(counts > 0, np.nan).view(shape)), to_array(counts.view(shape))
