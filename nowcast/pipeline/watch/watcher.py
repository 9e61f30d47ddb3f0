"""Unattended operation: a forecast for each frame that arrives."""

import hashlib
import math
import os
import threading
import time as clock
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from nowcast.core.device import choose_device
from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid
from nowcast.core.limits import MOST_MEMBERS, MOST_STEPS, whole_number
from nowcast.core.progress import log
from nowcast.core.quantiles import Quantiles
from nowcast.core.times import show_time
from nowcast.io.fields.dataset import FieldOptions
from nowcast.io.forecast.files import write_store
from nowcast.io.forecast.publish import Outbox, open_outbox
from nowcast.io.inbox import FieldInbox, NwpInbox
from nowcast.io.nwp import open_nwp
from nowcast.io.tables.stations import read_stations
from nowcast.models.base import FRAMES
from nowcast.models.registry import load_model
from nowcast.pipeline.forecast.context import FEWEST_FRAMES
from nowcast.pipeline.forecast.export import export
from nowcast.pipeline.forecast.forecaster import Forecaster, check_nwp_use
from nowcast.pipeline.forecast.selection import Selection, Variables

_SPARE_FRAMES = 12  # Held beyond those to forecast: their context, and enough to tell the cadence.
_CLOCK_ERROR = pd.Timedelta("1h")  # A frame from further in the future would hold `latest` there.
_LISTED = 20  # Entries of each list in the status.


def watch(
    fields: Any,
    out: str | os.PathLike[str],
    model: str | os.PathLike[str] = "solarsteps",
    *,
    steps: int = 8,
    members: int = 10,
    seed: int = 0,
    device: str = "auto",
    stations: Any = None,
    power: str | os.PathLike[str] | None = None,
    nwp: Any = None,
    variables: Variables | None = None,
    quantiles: Quantiles | None = None,
    settings: Mapping[str, Any] | None = None,
    variable: str | None = None,
    units: str | None = None,
    label: str | None = None,
    clear_sky: str = "auto",
    dem: str | os.PathLike[str] | None = None,
    bbox: Sequence[float] | None = None,
    coarsen: int = 1,
    poll: float = 5.0,
    keep: int = 96,
    once: bool = False,
    stop: threading.Event | None = None,
) -> dict[str, Any]:
    """Forecast each frame that arrives in ``fields``, until ``stop`` is set, and return the last status.

    ``fields`` is a folder, glob, growing file or archive, or a list of those. It is looked at every ``poll`` seconds,
    or just ``once``. ``out/latest`` is a link to the newest issue: ``forecast.zarr`` and, with stations,
    ``quantiles.csv``. The issues of the newest ``keep`` init times stay in ``out/forecasts``. The status is what
    ``out/status.json`` holds for monitoring. The arguments from ``variable`` to ``coarsen`` are those of
    :func:`nowcast.open_fields`, and the rest those of :func:`nowcast.forecast`.
    """
    keep, seed = whole_number("keep", keep, 1), whole_number("seed", seed, 0)
    steps, members = whole_number("steps", steps, 1, MOST_STEPS), whole_number("members", members, 1, MOST_MEMBERS)
    if not isinstance(poll, Real) or not 0 < poll < math.inf:
        raise NowcastError(f"--poll is {poll!r}. Give a number of seconds above 0.")
    options: dict[str, Any] = {"model": str(model), "steps": steps, "members": members, "seed": seed, "device": device}
    options |= {"stations": stations, "power": power, "settings": settings}
    options |= {"variables": variables, "quantiles": quantiles}
    stopped = (stop or threading.Event()).is_set
    reading = FieldOptions(variable, units, label, clear_sky, dem, bbox, coarsen)
    inbox = FieldInbox(fields, keep + _SPARE_FRAMES, reading)
    _check_apart(inbox.items, out)
    watcher = Watcher(inbox, None if nwp is None else NwpInbox(nwp), options, keep, stopped)
    with open_outbox(out) as outbox:
        log.info("Watching %s, and publishing to %s.", inbox.name, out)
        try:
            while not stopped():
                watcher.cycle(outbox, once=once)
                if once:
                    break
                _sleep(poll, stopped)
        finally:
            status = watcher.report(outbox, "stopped")
    return status


class Watcher:
    """What lasts from one look at the source to the next. A user's mistakes surface when it is made."""

    def __init__(
        self, inbox: FieldInbox, nwp: NwpInbox | None, options: dict[str, Any], keep: int, stopped: Callable[[], bool]
    ) -> None:
        self.inbox, self.nwp, self.keep, self.stopped = inbox, nwp, keep, stopped
        self.options = {name: value for name, value in options.items() if value is not None}
        self.forecaster: Forecaster | None = None
        self.times = pd.DatetimeIndex([])
        self.skipped: dict[pd.Timestamp, str] = {}
        self.error: str | None = None
        self.started, self.count = _now(), 0
        self.last: dict[str, Any] = {}
        self._first: pd.Timestamp | None = None
        self._told: set[str] = set()
        self._pending = True
        self._queue: list[pd.Timestamp] = []

        inbox.look(stopped)
        if nwp is not None:
            nwp.look(stopped)
        if stopped():
            return
        inbox.check()
        if nwp is not None and not nwp.held:
            open_nwp(nwp.items)  # Says what is wrong with it.
        self._bind()
        if self.forecaster is None:
            _check_without_frames(options, has_nwp=nwp is not None)

    def cycle(self, outbox: Outbox, *, once: bool = False) -> None:
        """Publish all that is due, the newest first. Whatever fails is tried again by a later cycle."""
        try:
            while not self.stopped() and self._publish_next(outbox):
                self.report(outbox)
            outbox.prune(self.keep)
            self.error = None
        except (NowcastError, OSError, MemoryError) as error:
            if once or (isinstance(error, NowcastError) and self.forecaster is None):
                self.error = str(error)
                raise
            if self.error != (message := str(error) or type(error).__name__):
                log.warning("Will try again: %s", message)
            self.error, self._pending = message, True
        self.report(outbox)

    def report(self, outbox: Outbox, state: str | None = None) -> dict[str, Any]:
        faults = self.inbox.troubles() | (self.nwp.troubles() if self.nwp else {})
        for name in sorted(faults.keys() - self._told)[-_LISTED:]:
            log.warning("Going on without it for now: %s", faults[name])
        self._told = set(faults)
        latest = outbox.issues[-1] if outbox.issues else None
        behind = self.times.empty or self.times[-1] in self.skipped
        status = {
            "state": state or ("failing" if self.error else "waiting" if behind or not latest else "ok"),
            "pid": os.getpid(),
            "started": show_time(self.started),
            "checked": show_time(_now()),
            "newest_frame": show_time(self.times[-1]) if len(self.times) else None,
            "latest": show_time(latest.time) if latest else None,
            "latest_age_seconds": (_now() - latest.time).total_seconds() if latest else None,
            "forecasts": self.count,
            "last_forecast": self.last or None,
            "skipped": {show_time(time): self.skipped[time] for time in sorted(self.skipped)[-_LISTED:]},
            "unreadable": dict(sorted(faults.items())[-_LISTED:]),
            "error": self.error,
        }
        return outbox.write_status(status)

    def _publish_next(self, outbox: Outbox) -> bool:
        """Look first, so that a new frame never waits behind a backlog. False when nothing is left to try."""
        changed = self.inbox.look(self.stopped) or self._pending
        if self.nwp is not None and (changed or self.skipped):
            changed |= self.nwp.look(self.stopped)
        if self.stopped():
            return False
        if changed:
            self._bind()
            self._pending = False
            self._queue = self._due(outbox)
            self.skipped = {time: reason for time, reason in self.skipped.items() if time in self._queue}
        while self._queue and not self.stopped():
            time = self._queue.pop()
            try:
                published = self._publish(outbox, time)
            except NowcastError as error:
                if self.inbox.set_aside_damaged(self._context_times(time)):
                    self._pending = True
                    return True
                if self.skipped.get(time) != str(error):
                    log.warning("No forecast from %s yet: %s", show_time(time), error)
                self.skipped[time] = str(error)
            else:
                self.skipped.pop(time, None)
                if published:
                    return True
        return False

    def _bind(self) -> None:
        """Give the forecaster the frames and runs of the moment. It is made anew only for another kind of fields."""
        fields = self.inbox.fields()
        self.times = pd.DatetimeIndex([] if fields is None else fields.indexes["time"])
        self.times = self.times[self.times <= _now() + _CLOCK_ERROR]
        if fields is None or (self.forecaster is None and len(self.times) < FEWEST_FRAMES):
            return
        runs = self.nwp.archive() if self.nwp else None
        if self.forecaster and (len(self.times) < FEWEST_FRAMES or _alike(self.forecaster.fields, fields)):
            # So few frames may not show the cadence.
            self.forecaster.fields = fields.assign_attrs(cadence=self.forecaster.attrs["cadence"])
            self.forecaster.nwp = runs or self.forecaster.nwp
        else:
            self.forecaster = Forecaster(fields, nwp=runs, **self.options)

    def _due(self, outbox: Outbox) -> list[pd.Timestamp]:
        """Frames since the first issue that have none, and the latest again in case its input has changed."""
        if self.forecaster is None or self.times.empty:
            return []
        issued = sorted({issue.time for issue in outbox.issues})
        if self._first is None:
            self._first = self.times[-1]
        first = min([self._first, *issued[:1]])
        kept = sorted({*issued, *self.times[-self.keep :]})[-self.keep :]
        return [time for time in kept if time >= first and time in self.times and time not in issued[:-1]]

    def _context_times(self, time: pd.Timestamp) -> pd.DatetimeIndex:
        assert self.forecaster is not None
        return pd.date_range(end=time, periods=FRAMES, freq=self.forecaster.step, unit="ns")

    def _publish(self, outbox: Outbox, time: pd.Timestamp) -> bool:
        assert self.forecaster is not None
        start = clock.monotonic()
        self.forecaster.check(time)
        inputs = self.inbox.digest(self._context_times(time)), self.forecaster.grid.shape, self.forecaster.attrs
        digest = hashlib.sha256(repr((inputs, self.options)).encode()).hexdigest()
        earlier = [issue for issue in outbox.issues if issue.time == time]
        if earlier and (earlier[-1].digest == digest or time < outbox.issues[-1].time):
            return False
        forecast = self.forecaster(time)
        with outbox.publishing(time, digest) as folder:
            if {"station_ghi", "power", "zone_power", "fleet_power"} & forecast.data_vars.keys():
                export(forecast, folder / "quantiles.csv")
            write_store(forecast, folder / "forecast.zarr")
        seconds = round(clock.monotonic() - start, 3)
        self.count, self.last = self.count + 1, {"init_time": show_time(time), "seconds": seconds}
        log.info("Published %s%s in %.1f s.", show_time(time), " again" * bool(earlier), seconds)
        outbox.prune(self.keep)
        return True


def _check_without_frames(options: Mapping[str, Any], *, has_nwp: bool) -> None:
    """Mistakes are found now, not when the frames come and nobody is looking."""
    choose_device(str(options["device"]))
    model = load_model(options["model"], options["settings"])
    getattr(model, "parents", None)  # A blend loads them on first use.
    check_nwp_use(options["model"], model, given=has_nwp)
    if options["stations"] is not None:
        read_stations(options["stations"])
    if options["power"] is not None:
        from nowcast.io.stores.power import PowerFolder

        PowerFolder(options["power"]).manifest()
    Selection(options["variables"], options["quantiles"], dict.fromkeys(("pixel", "station", "zone", "fleet"), 1))


def _alike(one: xr.Dataset, other: xr.Dataset) -> bool:
    return one.attrs == other.attrs and Grid.of(one).matches(Grid.of(other))


def _check_apart(sources: list[Any], out: str | os.PathLike[str]) -> None:
    for source in sources:
        if Path(out).expanduser().resolve().is_relative_to(Path(source).expanduser().resolve()):
            raise NowcastError(f"{out} lies in {source}, so forecasts would be taken for frames. Choose another --out.")


def _sleep(seconds: float, stopped: Callable[[], bool]) -> None:
    """Not ``Event.wait``, whose lock a signal handler that sets the event could wait for for ever."""
    end = clock.monotonic() + seconds
    while not stopped() and (left := end - clock.monotonic()) > 0:
        clock.sleep(min(left, 0.1))


def _now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC").tz_localize(None).floor("s")
