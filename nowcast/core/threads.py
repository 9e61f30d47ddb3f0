"""Whole tasks on the cores of one process.

Torch would split every small operation between its threads, which then wait for each other thousands of times a
forecast. Whole tasks on one thread each are quicker, and do not crawl when something else needs a core too.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

T = TypeVar("T")

# Calls a function on each item, and returns the results in order.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]

_FEWEST_PIXELS = 2**15  # With fewer, the time goes to the interpreter, which only one thread can use.


def in_turn(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return list(map(function, items))


@contextmanager
def task_threads(pixels: int) -> Iterator[Map]:
    """A ``Map`` over as many threads as torch may use, for work on a grid of this size. Torch itself gets one."""
    threads, inference = torch.get_num_threads(), torch.is_inference_mode_enabled()

    def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        def task(item: Any) -> Any:
            with torch.inference_mode(inference):  # Each thread has its own mode.
                return function(item)

        return list(_pool(threads, os.getpid()).map(task, items))

    torch.set_num_threads(1)
    try:
        yield side_by_side if threads > 1 and pixels >= _FEWEST_PIXELS else in_turn
    finally:
        torch.set_num_threads(threads)


def in_background(task: Callable[[], T], pixels: int) -> Callable[[], T]:
    """Start a task that needs no torch, if a core is spare. Call what is returned, once, for its result."""
    threads = torch.get_num_threads()
    return _pool(threads, os.getpid()).submit(task).result if threads > 1 and pixels >= _FEWEST_PIXELS else task


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept, since a new thread has to fetch its memory again. A forked process gets its own."""
    return ThreadPoolExecutor(threads, "nowcast", initializer=torch.set_num_threads, initargs=(1,))
