"""What each worker of a batch does: load the models once, then forecast and write one init time after another."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import cv2
import pandas as pd
import torch

from nowcast.core.errors import NowcastError, NowcastWarning
from nowcast.core.executor import worker_number
from nowcast.io.forecast.writer import ForecastWriter
from nowcast.pipeline.forecast.forecaster import Forecaster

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


def start_worker(load: Callable[..., Forecaster], device: str, writer: ForecastWriter, folder: Path) -> Worker:
    """Set up a Dask worker. The warnings of loading are dropped: the job's own process has given them already."""
    if device in ("auto", "cuda") and (gpus := torch.cuda.device_count()) > 1:
        device = f"cuda:{worker_number() % gpus}"
    with _as_in(folder), recorded_warnings(), one_thread():
        return Worker(load(device=device), writer, folder)


def forecast_and_write(worker: Worker, time: pd.Timestamp) -> Outcome:
    reason = None
    with ExitStack() as stack:
        if worker.folder is not None:
            stack.enter_context(_as_in(worker.folder))
            stack.enter_context(one_thread())
        caught = stack.enter_context(recorded_warnings())
        try:
            forecast = worker.forecaster(time)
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
