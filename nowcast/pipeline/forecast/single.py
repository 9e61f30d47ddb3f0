"""One forecast, in memory."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from nowcast.core.options import gather
from nowcast.core.quantiles import Quantiles
from nowcast.core.times import to_utc
from nowcast.models.registry import Model
from nowcast.pipeline.forecast.area import AreaOptions
from nowcast.pipeline.forecast.forecaster import Forecaster
from nowcast.pipeline.forecast.options import ForecastOptions, Setup
from nowcast.pipeline.forecast.selection import Variables


def forecast(
    fields: Any,
    model: Model = "solarsteps",
    time: Any = None,
    steps: int = 8,
    members: int = 10,
    seed: int = 0,
    device: str = "auto",
    *,
    stations: Any = None,
    columns: str | Mapping[str, str] | None = None,
    power: str | os.PathLike[str] | None = None,
    horizon: Any = None,
    conversion_error: bool = True,
    readings: Any = None,
    readings_format: str | Mapping[str, str] | None = None,
    readings_delay: str = "0min",
    nwp: Any = None,
    nwp_means: str | None = None,
    settings: Mapping[str, Any] | None = None,
    variables: Variables | None = None,
    quantiles: Quantiles | None = None,
    keep_bbox: Sequence[float] | None = None,
    keep_coarsen: int = 1,
) -> xr.Dataset:
    """Forecast irradiance and power from the last four frames, by the chain of Lanzilao and Meyer (2026), section 4.

    Args:
        fields: What :func:`nowcast.open_fields` returns or takes.
        model: A built-in or installed model's name, a trained model's folder, ``package.module:Class``, or an
            instance of a :class:`nowcast.models.Nowcaster`.
        time: The init time, in UTC unless it has an offset. By default the newest frame's.
        steps: How many lead times, one frame apart.
        members: The size of the ensemble. A deterministic model gives one.
        seed: The same seed gives the same members.
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        stations: A table of stations, or its path.
        columns: Its columns, where the header does not tell, with any unit: ``station=ss_id,capacity=size:W``.
        power: A folder from :func:`nowcast.power.fit`. Its models give the power, with their own error in the
            members, and its stations are the default.
        horizon: The file that ``nowcast horizon`` wrote, or its Dataset, to shade the stations on the pvlib chain.
        conversion_error: Whether an ensemble's power carries the error of converting irradiance to power.
        readings: The stations' meter readings, which correct the power: a file, folder, glob or DataFrame.
        readings_format: What their table leaves open, such as ``timezone=Europe/Zurich,units=W,label=end``; also
            ``date_order``, ``decimal``, ``column`` and ``time_column``. By default as ``power`` was fitted.
        readings_delay: How long a reading takes to arrive. Those that ended later before the init time are not used.
        nwp: The path of a weather model's runs, for ``ifs-ens``, ``blend`` and models made from them.
        nwp_means: What the runs' means in W m-2 cover, if that cannot be found: ``step``, ``6h`` or ``run``.
        settings: The model's settings, by name.
        variables: Keep only these. ``fields`` stands for all on the grid, and ``stations`` for all of stations, zones
            and the fleet.
        quantiles: Levels such as ``[0.1, 0.5, 0.9]``, which put a ``quantile`` dimension in place of ``member``. A
            total's quantiles are those of the members' totals.
        keep_bbox: West, south, east and north in degrees. The model runs on the whole grid, and stations are read from
            it, but the fields keep only the pixels whose centres lie inside.
        keep_coarsen: Keep each member's means over blocks of this many pixels a side, counted from the south-west
            corner of what is kept. Quantiles are those of the means.

    Returns:
        ``ghi`` (W m-2) and ``clearsky_index`` on ``(init_time, lead_time, member, lat, lon)``, and ``quality``. With
        stations also ``station_ghi`` (W m-2), and ``power``, ``zone_power`` and ``fleet_power`` (kW). With NWP,
        ``nwp_run`` names the run that was used.

    Example:
        ```python
        fields = nowcast.synthetic_fields()
        forecast = nowcast.forecast(fields, time="2026-06-21T10:00Z", steps=4)
        forecast["ghi"].mean("member")
        ```
    """
    options, area = gather(ForecastOptions, locals()), gather(AreaOptions, locals())
    forecaster = Forecaster(Setup(options, area), fields, nwp)
    init_time = forecaster.newest() if time is None else to_utc(time)
    forecaster.load_readings([init_time])
    return forecaster.suited_to([init_time])(init_time)
