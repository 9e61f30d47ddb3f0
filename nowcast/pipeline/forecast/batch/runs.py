"""Sharing init times among Dask workers, in runs of neighbours, which overlap and have frames in common."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

from nowcast.core.executor import Executor
from nowcast.pipeline.forecast.batch.worker import Outcome, Worker, forecast_run

_LONGEST_RUN = 8  # Progress is told, and a dead worker's task is redone, a whole run at a time.


def forecast_on_workers(
    executor: Executor, times: list[pd.Timestamp], build: Callable[[], Worker], workers: int | None
) -> Iterator[Outcome]:
    """Forecast and write ``times``. ``workers`` is their number, if they are on this machine."""
    task = partial(forecast_run, workers=workers)
    for outcomes in executor.map(task, _runs(times, executor.room), build, lost=_lost, split=_one_by_one):
        yield from outcomes


def _runs(times: list[pd.Timestamp], room: Callable[[], int]) -> Iterator[list[pd.Timestamp]]:
    """Runs shrink with the work that is left, so that workers end together. Until one has joined, they are single."""
    start = 0
    while left := len(times) - start:
        length = max(1, min(left // (room() or left), _LONGEST_RUN))
        yield times[start : start + length]
        start += length


def _one_by_one(run: list[pd.Timestamp]) -> list[list[pd.Timestamp]]:
    return [[time] for time in run]


def _lost(run: list[pd.Timestamp]) -> list[Outcome]:
    reason = "Every worker that tried it died, perhaps for lack of memory. Give fewer --workers."
    return [Outcome(time, reason) for time in run]
