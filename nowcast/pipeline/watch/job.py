"""Unattended operation: a forecast for each frame that arrives."""

import math
import os
import threading
import time as clock
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from nowcast.core.errors import NowcastError
from nowcast.core.limits import whole_number
from nowcast.core.options import gather
from nowcast.core.progress import log
from nowcast.core.quantiles import Quantiles
from nowcast.io.fields.dataset import FieldOptions
from nowcast.io.forecast.publish import open_outbox
from nowcast.io.inbox import FieldInbox
from nowcast.models.registry import Model
from nowcast.pipeline.forecast.options import ForecastOptions
from nowcast.pipeline.forecast.selection import Variables
from nowcast.pipeline.watch.watcher import Watcher

_SPARE_FRAMES = 12  # Held beyond those to forecast: their context, and enough to tell the cadence.


def watch(
    fields: Any,
    out: str | os.PathLike[str],
    model: Model = "solarsteps",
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
    """Forecast each frame as it arrives, and publish the newest forecast.

    The arguments from ``variable`` to ``coarsen`` are those of :func:`nowcast.open_fields`, and the others that are not
    listed are those of :func:`nowcast.forecast`.

    Args:
        fields: A folder, glob, growing file or archive, or a list of those.
        out: The folder to publish to. ``out/latest`` links to the newest issue, which holds ``forecast.zarr`` and,
            with stations, ``quantiles.csv``.
        poll: Seconds between looks at ``fields``.
        keep: How many init times' issues stay in ``out/forecasts``.
        once: Publish what is due, then return.
        stop: An event that ends the watch when it is set.

    Returns:
        The last status, as ``out/status.json`` holds it for monitoring.

    Example:
        ```python
        nowcast.synthetic_fields().sel(time=slice("2026-06-21T09:00", "2026-06-21T10:00")).to_netcdf("frames.nc")
        status = nowcast.watch("frames.nc", "live", once=True)
        ```
    """
    options, reading = gather(ForecastOptions, locals()), gather(FieldOptions, locals())
    keep = whole_number("keep", keep, 1)
    if not isinstance(poll, Real) or not 0 < poll < math.inf:
        raise NowcastError(f"--poll is {poll!r}. Give a number of seconds above 0.")
    stopped = (stop or threading.Event()).is_set
    inbox = FieldInbox(fields, keep + _SPARE_FRAMES, reading)
    _check_apart(inbox.items, out)
    watcher = Watcher(inbox, options, keep, stopped)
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


def _check_apart(sources: list[Any], out: str | os.PathLike[str]) -> None:
    for source in sources:
        if Path(out).expanduser().resolve().is_relative_to(Path(source).expanduser().resolve()):
            raise NowcastError(f"{out} lies in {source}, so forecasts would be taken for frames. Choose another --out.")


def _sleep(seconds: float, stopped: Callable[[], bool]) -> None:
    """Not ``Event.wait``, whose lock a signal handler that sets the event could wait for for ever."""
    end = clock.monotonic() + seconds
    while not stopped() and (left := end - clock.monotonic()) > 0:
        clock.sleep(min(left, 0.1))
