"""What each worker of a batch does: load the models once, then forecast and write one init time after another."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from pickle import PicklingError

import cloudpickle
import cv2
import pandas as pd
import torch
import xarray as xr

from nowcast.core.errors import NowcastError, NowcastWarning
from nowcast.core.executor import worker_device
from nowcast.io.forecast.writer import ForecastWriter
from nowcast.models.checks import BrokenModel
from nowcast.models.registry import look_in_working_folder
from nowcast.pipeline.forecast.forecaster import Forecaster
from nowcast.pipeline.forecast.options import Setup

_turn = threading.Lock()  # Models, warning filters and the working directory are not for several threads at once.


@dataclass(frozen=True)
class Outcome:
    time: pd.Timestamp
    reason: str | None = None  # Why it was not forecast.
    warnings: list[Warning] = field(default_factory=list)


@dataclass(frozen=True)
class Worker:
    forecaster: Forecaster
    writer: ForecastWriter
    folder: Path | None = None  # The user's working directory, if this is another process.


def worker_recipe(forecaster: Forecaster, device: str, writer: ForecastWriter) -> Callable[[], Worker]:
    """What sets up a Dask worker. The fields and the NWP travel open, so that no worker scans their files again."""
    setup = forecaster.setup
    source = forecaster.readings and forecaster.readings.source  # Not the table itself, which may be large.
    options = replace(setup.options, device=device, nwp=forecaster.nwp, readings=source)
    # Packed apart, so that only the workers import a user's classes, and do so from the user's folder.
    try:
        packed = cloudpickle.dumps((options, forecaster.readings, *map(type, setup.family)))
    except (PicklingError, TypeError) as error:
        raise NowcastError(
            f"{setup.name} cannot be sent to workers ({error}). Give it as package.module:Class, so that each makes "
            "its own, or leave out --workers and --scheduler."
        ) from None
    return partial(start_worker, packed, forecaster.fields, forecaster.step, writer, Path.cwd())


def start_worker(packed: bytes, fields: xr.Dataset, step: pd.Timedelta, writer: ForecastWriter, folder: Path) -> Worker:
    """The warnings of loading are dropped: the job's own process has given them already."""
    with _as_in(folder), recorded_warnings(), one_thread():
        look_in_working_folder()
        try:
            options, readings, *_classes = cloudpickle.loads(packed)
        except ImportError as error:
            raise NowcastError(f"A worker cannot import the model: {error}. Install it on every node.") from None
        options = replace(options, device=worker_device(options.device))
        forecaster = Forecaster(Setup(options), fields, options.nwp).with_step(step)
        forecaster.readings = readings
        return Worker(forecaster, writer, folder)


def forecast_and_write(worker: Worker, time: pd.Timestamp) -> Outcome:
    reason = None
    with ExitStack() as stack:
        if worker.folder is not None:
            stack.enter_context(_as_in(worker.folder))
            stack.enter_context(one_thread())
        caught = stack.enter_context(recorded_warnings())
        try:
            forecast = worker.forecaster(time)
        except BrokenModel:
            raise
        except NowcastError as error:  # A damaged frame too: it spoils only the times that read it.
            reason = str(error)
        else:
            worker.writer.write(forecast)
    return Outcome(time, reason, caught)


def lost(time: pd.Timestamp) -> Outcome:
    return Outcome(time, "Every worker that tried it died, perhaps for lack of memory. Give fewer --workers.")


@contextmanager
def recorded_warnings() -> Iterator[list[Warning]]:
    """A list that holds the block's warnings once it has ended."""
    caught: list[Warning] = []
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always", NowcastWarning)
        yield caught
    caught.extend(record.message for record in records if isinstance(record.message, Warning))


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        cv2.setNumThreads(before[1])


@contextmanager
def _as_in(folder: Path) -> Iterator[None]:
    """Relative paths mean what they meant to the user, wherever the worker was started."""
    with _turn, chdir(folder if folder.is_dir() else Path.cwd()):
        yield
