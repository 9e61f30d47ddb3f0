"""Whole tasks on the cores of one process.

Torch would split every small operation between its threads, which then wait for each other thousands of times a
forecast. Whole tasks on one thread each are quicker, and do not crawl when something else needs a core too.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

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

        return list(pool.map(task, items))

    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield side_by_side if threads > 1 and pixels >= _FEWEST_PIXELS else in_turn
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
