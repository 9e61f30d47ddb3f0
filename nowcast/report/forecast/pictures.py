"""A forecast as matplotlib figures, a PNG or a GIF. Of several init times, the last is drawn."""

import io
from collections.abc import Iterator
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid
from nowcast.core.regrid import Regridder
from nowcast.core.times import find_zone
from nowcast.io.fields import open_fields
from nowcast.io.forecast.store import ForecastSource, open_forecast
from nowcast.power.ceilings import with_limits
from nowcast.power.statistics import series_statistics
from nowcast.report.forecast.figures import MAPPED, central, draw_map, draw_quantiles
from nowcast.report.images import animate
from nowcast.report.style import WIDE, figure

_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_PAST_FRAMES = 4
_PAST_READINGS = pd.Timedelta("2h")


def plot_forecast_map(forecast: ForecastSource, *, step: int = 1, timezone: str | None = None) -> Figure:
    """Map the ensemble's mean, or the stored quantile nearest the median, with coasts, borders and stations.

    Args:
        forecast: A forecast or the path of its store. Of several init times, the last is drawn.
        step: Which lead time, counted from 1.
        timezone: The IANA zone of the title's time, by default UTC.

    Returns:
        A figure of the clear-sky index or the irradiance, or of the stations if the forecast has no fields.

    Example:
        ```python
        from nowcast.report import plot_forecast_map

        forecast = nowcast.forecast(nowcast.synthetic_fields(), time="2026-06-21T10:00Z")
        plot_forecast_map(forecast, step=2).savefig("map.png")
        ```
    """
    one = _newest(forecast)
    if not any(name in one for name in MAPPED):
        raise NowcastError("The forecast has neither fields nor stations to map. Draw its totals with plot_fan.")
    if not 1 <= step <= one.sizes["lead_time"]:
        raise NowcastError(f"The forecast has no step {step}. Give one from 1 to {one.sizes['lead_time']}.")
    with figure(6.4, 5.6) as canvas:
        next(_maps(canvas.subplots(), one.isel(lead_time=[step - 1]), None, find_zone(timezone)))
    return canvas


def plot_fan(
    forecast: ForecastSource,
    *,
    zone: str | None = None,
    station: str | None = None,
    readings: pd.Series | None = None,
    timezone: str | None = None,
) -> Figure:
    """Draw the quantiles that ``nowcast.export`` writes for the fleet, a zone or a station.

    Args:
        forecast: A forecast with stations, or the path of its store. Of several init times, the last is drawn.
        zone: A zone to draw in place of the fleet.
        station: A station to draw in place of the fleet: its power, or its irradiance if it has none.
        readings: What was measured there, in the chart's units (kW or W m-2). Times without an offset are UTC.
        timezone: The IANA zone of the time axis, by default UTC.

    Returns:
        The figure.

    Example:
        ```python
        from nowcast.report import plot_fan

        fields = nowcast.synthetic_fields()
        stations = nowcast.synthetic_stations(fields, count=3)
        forecast = nowcast.forecast(fields, time="2026-06-21T10:00Z", stations=stations)
        plot_fan(forecast, timezone="Europe/Paris").savefig("fleet.png")
        ```
    """
    if zone is not None and station is not None:
        raise NowcastError("A fan chart shows one series. Give either zone or station.")
    with figure(7, 3.8) as canvas:
        _fan(canvas.subplots(), _newest(forecast), find_zone(timezone), readings, zone, station)
    return canvas


def picture_bytes(
    forecast: ForecastSource,
    ending: str,
    observed: xr.Dataset | None = None,
    readings: pd.DataFrame | None = None,
    timezone: str | None = None,
) -> bytes:
    """The map beside the fleet's fan: a ``.png`` of the first lead time, or a ``.gif`` with ``observed`` frames first.

    ``readings`` are kW by time and station. Their sum is drawn at times when every station has one.
    """
    one, clock = _newest(forecast), find_zone(timezone)
    mapped, fleet = any(name in one for name in MAPPED), "fleet_power" in one
    with figure(WIDE if mapped and fleet else 6.4, 4.8) as canvas:
        panels = canvas.subplots(1, 1 + (mapped and fleet), squeeze=False)[0]
        if fleet or not mapped:
            total = None
            if readings is not None and "station" in one.coords:
                total = readings.reindex(columns=one["station"].to_numpy()).sum(axis=1, skipna=False)
            _fan(panels[-1], one, clock, total)
        moving = ending.lower() == ".gif"
        scenes = _maps(panels[0], one, observed if moving else None, clock) if mapped else iter([None])
        if moving:
            return animate(canvas, scenes)
        next(scenes)
        buffer = io.BytesIO()
        canvas.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def _newest(forecast: ForecastSource) -> xr.Dataset:
    dataset = with_limits(open_forecast(forecast))
    return dataset.isel(init_time=int(dataset["init_time"].to_numpy().argmax()))


def _maps(axes: Axes, forecast: xr.Dataset, observed: xr.Dataset | None, clock: tzinfo) -> Iterator[None]:
    """Draw each time in turn."""
    name = next(name for name in MAPPED if name in forecast)
    values, statistic = central(forecast[name])
    values = values.transpose("lead_time", ...).compute()
    init_time = pd.Timestamp(forecast["init_time"].to_numpy()[()])
    frames = [
        (init_time + lead, f"+{lead.total_seconds() / 60:g} min, {statistic}", frame)
        for lead, frame in zip(forecast.indexes["lead_time"], values.to_numpy(), strict=True)
    ]
    if observed is not None and "lat" in values.dims:
        past = open_fields(observed)[name].sel(time=slice(None, init_time)).tail(time=_PAST_FRAMES)
        seen = Regridder(Grid.of(past), Grid.of(values))(past.to_numpy())
        frames[:0] = [(time, "observed", frame) for time, frame in zip(past.indexes["time"], seen, strict=True)]
    drawn = draw_map(axes, forecast, values)
    for time, stage, frame in frames:
        drawn.set_array(frame)
        axes.set_title(f"{time.tz_localize(UTC).tz_convert(clock):%d %b %Y, %H:%M %Z}: {stage}")
        yield


def _fan(
    axes: Axes,
    forecast: xr.Dataset,
    clock: tzinfo,
    readings: pd.Series | None,
    zone: str | None = None,
    station: str | None = None,
) -> None:
    name, title = "fleet_power", "Fleet"
    if zone is not None:
        name, title = "zone_power", str(zone)
    elif station is not None:
        name, title = "power" if "power" in forecast else "station_ghi", str(station)
    if name not in forecast:
        raise NowcastError(f"The forecast has no {name}. Forecast again with stations, their capacities and zones.")
    place = 0
    if name != "fleet_power":
        level = "station" if zone is None else "zone"
        names = [str(each) for each in forecast[level].to_numpy()]
        if title not in names:
            raise NowcastError(f"The forecast has no {level} {title!r}. Give one of its own, such as {names[0]!r}.")
        place = names.index(title)
    levels = forecast["quantile"].to_numpy().tolist() if "quantile" in forecast[name].dims else _LEVELS
    values = np.array(series_statistics(forecast, name, levels)[1:])
    init_time = pd.Timestamp(forecast["init_time"].to_numpy()[()]).tz_localize(UTC)
    times = init_time + forecast.indexes["lead_time"]
    quantiles = pd.DataFrame(values[..., place].T, times, levels)
    if readings is not None:
        readings = readings.set_axis(pd.to_datetime(readings.index, utc=True)).sort_index()
        readings = readings.loc[init_time - _PAST_READINGS : times[-1]]
    draw_quantiles(axes, quantiles.sort_index(axis=1), readings, clock)
    axes.set_title(f"{title}, from {init_time.tz_convert(clock):%d %b %Y, %H:%M}")
    axes.set_ylabel("Irradiance (W/m²)" if name == "station_ghi" else "Power (kW)")
