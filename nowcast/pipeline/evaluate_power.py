"""Scores of power forecasts against production, station by station and for the fleet."""

import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError, warn
from nowcast.core.names import STATION_DIMS
from nowcast.core.progress import track
from nowcast.core.times import show_duration, show_time, to_utc
from nowcast.io.series import ReadOptions, SeriesSource, spool_series
from nowcast.pipeline.evaluate_meters import Meters, Timing
from nowcast.power.fleet import some_stations, with_altitude
from nowcast.solar.position import cos_zenith
from nowcast.verify import tables
from nowcast.verify.fleet_days import daily_energy, daily_scores
from nowcast.verify.leads import HOUR, step_of
from nowcast.verify.ledger import Ledger
from nowcast.verify.result import Evaluation
from nowcast.verify.stations import METRICS, StationLedger

_LEVELS = [0.05, 0.5, 0.95]
_FLEET_METRICS = (*METRICS, "pinaw")
_LONGEST_SPACING = 3 * HOUR  # Init times further apart than this do not sample a day.
_COORDINATES = {"station_altitude": "altitude"} | {name: name for name in ("latitude", "longitude", "capacity", "p95")}
_FAULTS = {
    "over_capacity": "over the plant's capacity",
    "negative": "far below zero",
    "night": "power at night",
    "stuck": "stuck at one value",
    "outage": "no power under a bright sky",
}


def add_power(
    evaluation: Evaluation,
    forecasts: Mapping[str, xr.Dataset],
    production: SeriesSource,
    *,
    init_times: pd.DatetimeIndex,
    leads: pd.Index,
    day_groups: pd.DataFrame,
    elevation_split: float,
    longitude: float,
    reference: str | None,
    hourly: bool,
    bbox: Sequence[float] | None,
    options: ReadOptions | None,
) -> Evaluation:
    """``evaluation`` with the quantities ``power`` and ``fleet``, after Lanzilao and Meyer (2026), section 5.3.

    ``forecasts`` are as stored. With ``hourly``, each of ``leads`` ends an hour whose steps are averaged here.
    Stations above ``elevation_split``, in metres, are the high ones. New warnings are both raised and kept.
    """
    powered = _with_power(forecasts)
    dropped: Counter[tuple[str, str]] = Counter()
    stations = _shared_stations(powered, bbox, dropped)
    with tempfile.TemporaryDirectory(prefix="nowcast-") as scratch, Path(scratch, "days").open("w+b") as days:
        records = spool_series(production, ("power", "ghi"), options, scratch, stations=list(stations.index))
        stations = _metered(stations, records.stations, records.source, dropped)
        cases = _PowerCases(powered, stations, pd.TimedeltaIndex(leads), hourly)
        times = pd.DatetimeIndex(np.unique(init_times.to_numpy()[:, None] + cases.leads.to_numpy()))
        folder = next((f.attrs["power_model"] for f in powered.values() if "power_model" in f.attrs), None)
        meters = Meters(records, stations, times, cases.timing, Path(scratch), folder)

        sizes = {name: forecast.sizes["member"] for name, forecast in powered.items()}
        ledger = StationLedger(sizes, stations["altitude"].to_numpy() > elevation_split, longitude, day_groups, days)
        fleet = Ledger(sizes, np.zeros(1, bool), longitude)
        dropped.update(_score(cases, meters, init_times, ledger, fleet))
        differences = [ledger.differences(), tables.differences(fleet, quantity="fleet")]
        case = _with_power_case(evaluation.case, cases, meters, init_times)

    scored = ledger.places[0, 0] > 0
    dropped.update(("stations", meters.unscored.get(s, "no forecast of power")) for s in stations.index[~scored])
    dropped.update({("readings", f"faulty: {_FAULTS[fault]}"): count for fault, count in meters.faulty.items()})
    stands_for = _time_per_case(init_times, HOUR if hourly else cases.timing.step)
    daily = daily_energy(fleet, stands_for / HOUR)
    fleet_metrics = dict(zip(_FLEET_METRICS, _FLEET_METRICS, strict=True))
    scores = [
        ledger.mean_scores(reference),
        tables.station_scores(
            ledger, list(stations.index), quantity="power", units="1", reference=reference, metrics=METRICS
        ),
        tables.grouped_scores(
            fleet, day_groups, quantity="fleet", units="kW", reference=reference, metrics=fleet_metrics
        ),
        daily_scores(daily),
    ]
    ranks = [tables.rank_shares(ledger, quantity="power"), tables.rank_shares(fleet, quantity="fleet")]
    left_out = pd.DataFrame([(*key, count) for key, count in (+dropped).items()], columns=["what", "reason", "count"])
    warnings = [
        f"{name} has no power, so it is scored on irradiance only." for name in forecasts if name not in powered
    ]
    warnings += [*meters.warnings(), *_station_warnings(dropped, scored)]
    for sentence in warnings:
        warn(sentence)
    facts = {
        "Production": f"{meters.source}, {scored.sum():,} stations, label {meters.label}",
        "Daily energy": f"each scored time stands for {show_duration(stands_for)}",
    }
    return replace(
        evaluation,
        scores=_joined(evaluation.scores, *scores),
        differences=_joined(evaluation.differences, *differences),
        ranks=_joined(evaluation.ranks, *ranks),
        daily=daily,
        stations=stations.assign(p95=meters.p95).loc[scored, ["latitude", "longitude", "altitude", "p95"]],
        case=case.isel(station=scored) if case is not None and "station" in case.dims else case,
        dropped=_joined(evaluation.dropped, left_out),
        facts=evaluation.facts | facts,
        warnings=(*evaluation.warnings, *warnings),
    )


class _PowerCases:
    """The models' power at ``stations``, read one init time at a time."""

    def __init__(
        self, forecasts: Mapping[str, xr.Dataset], stations: pd.DataFrame, leads: pd.TimedeltaIndex, hourly: bool
    ) -> None:
        self.forecasts, self.stations, self.leads = forecasts, stations, leads
        self._timings = _timings(forecasts, hourly)
        self._columns = {name: _ids(forecast).get_indexer(stations.index) for name, forecast in forecasts.items()}
        self.timing = min(self._timings.values(), key=lambda timing: timing.step)

    def read(
        self, init_time: pd.Timestamp, meters: Meters
    ) -> tuple[dict[str, np.ndarray], np.ndarray, dict[tuple[str, str], int]]:
        """kW on ``(lead, member, station)`` by model, the readings to score on ``(lead, station)``, and the others."""
        ensembles, times = {name: self._members(name, init_time) for name in self.forecasts}, init_time + self.leads
        day = cos_zenith(self.timing.centres(times), self.stations["latitude"], self.stations["longitude"]) > 0
        observed = np.where(day, meters.at(times), np.float32("nan"))
        missing = day & np.isnan(observed) & ~self.stations.index.isin(list(meters.unscored))
        left_out = {("readings", "missing or faulty at a daylight valid time"): int(missing.sum())}
        for name, members in ensembles.items():
            lacking = np.isfinite(observed) & ~np.isfinite(members).all(axis=1)
            left_out["readings", f"{name} has no forecast of power"] = int(lacking.sum())
            observed[lacking] = np.nan
        return ensembles, observed, left_out

    def _members(self, name: str, init_time: pd.Timestamp) -> np.ndarray:
        forecast, parts = self.forecasts[name], self._timings[name].parts
        try:
            power = (
                forecast["power"].variable.isel(init_time=forecast.indexes["init_time"].get_loc(init_time)).compute()
            )
        except (RuntimeError, ValueError) as error:
            raise NowcastError(
                f"The power of {name} is damaged at {show_time(init_time)} ({error}). Copy the store again."
            ) from error
        values = power.transpose(*STATION_DIMS[1:]).to_numpy()[..., self._columns[name]].astype(np.float32)
        steps = np.array([forecast.indexes["lead_time"].get_indexer(self.leads + part) for part in parts])
        return np.where(steps[..., None, None] >= 0, values[steps], np.float32("nan")).mean(axis=0)


def _score(
    cases: _PowerCases, meters: Meters, init_times: pd.DatetimeIndex, stations: StationLedger, fleet: Ledger
) -> Counter[tuple[str, str]]:
    """Fill both ledgers, and count the readings left out."""
    dropped: Counter[tuple[str, str]] = Counter()
    scale = np.where(meters.p95 > 0, meters.p95, np.nan).astype(np.float32)
    for init_time in track(init_times, "Scoring power", len(init_times)):
        ensembles, observed, left_out = cases.read(init_time, meters)
        dropped.update(left_out)
        totals = {name: _total(members, observed) for name, members in ensembles.items()}
        measured = _total(observed[:, None], observed)
        for step, lead in enumerate(cases.leads):
            shares = {name: members[step] / scale for name, members in ensembles.items()}
            stations.record(init_time, lead, shares, observed[step] / scale)
            fleet.record(
                init_time, lead, {name: total[step, :, None] for name, total in totals.items()}, measured[step]
            )
    if not fleet.cells:
        raise NowcastError(
            f"Nothing to score: wherever {meters.source} has a daylight reading, a model has no power. Forecast with "
            "--power, or give the stations a capacity."
        )
    return dropped


def _total(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """On ``(lead, member)``, over exactly the stations that were measured; NaN where none was."""
    seen = np.isfinite(observed)[:, None]
    return np.where(seen.any(axis=-1), members.sum(axis=-1, where=seen, dtype=float), np.nan)


def _with_power_case(
    case: xr.Dataset | None, cases: _PowerCases, meters: Meters, init_times: pd.DatetimeIndex
) -> xr.Dataset | None:
    if case is None or (init_time := to_utc(case.attrs["init_time"])) not in init_times:
        return case
    ensembles, observed, _ = cases.read(init_time, meters)
    if np.isnan(observed).all():
        return case
    scale = np.where(meters.p95 > 0, meters.p95, np.nan)
    quantiles = [np.quantile(_total(members, observed), _LEVELS, axis=1).T for members in ensembles.values()]
    power = xr.Dataset(
        {
            "observed_power": (("lead_time", "station"), observed / scale),
            "power": (
                ("model", "lead_time", "station"),
                np.stack([m.mean(axis=1) for m in ensembles.values()]) / scale,
            ),
            "observed_fleet": ("lead_time", _total(observed[:, None], observed)[:, 0], {"units": "kW"}),
            "fleet": (("model", "lead_time", "level"), np.stack(quantiles), {"units": "kW"}),
        },
        {"model": list(ensembles), "lead_time": cases.leads.values, "station": cases.stations.index, "level": _LEVELS},
    )
    return case.merge(power, join="left")


def _with_power(forecasts: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    powered = {name: forecast for name, forecast in forecasts.items() if "power" in forecast}
    if not powered:
        raise NowcastError(
            f"--production has nothing to verify: there is no power in {', '.join(forecasts)}. Forecast with --power, "
            "or with --stations that have a capacity."
        )
    for name, forecast in powered.items():
        placed = all(axis in forecast.variables for axis in ("station", "latitude", "longitude"))
        if set(forecast["power"].dims) != set(STATION_DIMS) or not placed or _ids(forecast).has_duplicates:
            raise NowcastError(
                f"The power of {name} is not on ({', '.join(STATION_DIMS)}) with one id, latitude and longitude for "
                "each station. Give a store written by `nowcast forecast`."
            )
    return powered


def _ids(forecast: xr.Dataset) -> pd.Index:
    return pd.Index(forecast["station"].to_numpy().astype(str), name="station")


def _timings(forecasts: Mapping[str, xr.Dataset], hourly: bool) -> dict[str, Timing]:
    """Hours end together, whichever end of its steps a model stamps."""
    own = {name: (step_of(forecast), forecast.attrs.get("label", "instant")) for name, forecast in forecasts.items()}
    to_end = {name: step * int(hourly and label == "start") for name, (step, label) in own.items()}
    return {name: Timing(*own[name], hourly, min(to_end.values()) - to_end[name]) for name in forecasts}


def _shared_stations(
    forecasts: Mapping[str, xr.Dataset], bbox: Sequence[float] | None, dropped: Counter[tuple[str, str]]
) -> pd.DataFrame:
    """Those that every model has, inside the box. Each fact about one is from the first model that gives it."""
    listed = [
        pd.DataFrame({column: f[name].to_numpy() for name, column in _COORDINATES.items() if name in f}, _ids(f))
        for f in forecasts.values()
    ]
    shared = reduce(pd.Index.intersection, (table.index for table in listed))
    if shared.empty:
        raise NowcastError(f"{' and '.join(forecasts)} share no station. Forecast the same stations with each model.")
    known = reduce(pd.DataFrame.combine_first, listed).reindex(columns=list(_COORDINATES.values())).astype(float)
    dropped["stations", "missing from a model"] = len(known) - len(shared)
    stations = known.loc[shared]
    if bbox is not None:
        west, south, east, north = map(float, bbox)
        width = 360 if east - west >= 360 else (east - west) % 360
        inside = stations["latitude"].between(south, north) & ((stations["longitude"] - west) % 360 <= width)
        if not inside.any():
            raise NowcastError("No station of the forecasts lies in --bbox. Widen it, or leave out --production.")
        dropped["stations", "outside the box"], stations = int((~inside).sum()), stations[inside]
    return with_altitude(stations)


def _metered(stations: pd.DataFrame, ids: list[str], source: str, dropped: Counter[tuple[str, str]]) -> pd.DataFrame:
    metered = stations.index.isin(ids)
    if not metered.any():
        raise NowcastError(
            f"No common stations: {source} has {some_stations(ids)}, but the forecasts have "
            f"{some_stations(stations.index)}. Give both the same ids."
        )
    dropped["stations", "not in the production"] = int((~metered).sum())
    return stations[metered]


def _time_per_case(init_times: pd.DatetimeIndex, step: pd.Timedelta) -> pd.Timedelta:
    """The usual space between init times, by which one lead time samples a day."""
    gaps = init_times[1:] - init_times[:-1]
    gaps = gaps[gaps <= _LONGEST_SPACING]
    return gaps.median() if len(gaps) else step


def _station_warnings(dropped: Counter[tuple[str, str]], scored: np.ndarray) -> list[str]:
    lost = {why: count for (what, why), count in (+dropped).items() if what == "stations" and why != "outside the box"}
    causes = "; ".join(f"{why}: {count:,}" for why, count in lost.items())
    total = scored.sum() + sum(lost.values())
    return [f"Power is scored at {scored.sum():,} of {total:,} stations ({causes})."] if lost else []


def _joined(*parts: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
