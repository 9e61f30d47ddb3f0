"""Where an evaluation takes its sums. None stands for NumPy, which spares the CPU the time and memory of torch."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from nowcast.core.device import choose_device
from nowcast.core.errors import NowcastError
from nowcast.core.executor import worker_device


def scoring_gpu(device: str) -> str | None:
    """The GPU that ``device`` means for this process, which in a worker is one of its own."""
    if device == "cpu":
        return None
    chosen = choose_device(worker_device(device))
    return None if chosen.type == "cpu" else str(chosen)


@contextmanager
def full_gpu_explained(gpu: str | None) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if gpu is None or not isinstance(error, sys.modules["torch"].OutOfMemoryError):
            raise
        raise NowcastError(
            f"Scoring ran out of memory on {gpu}. Give a smaller --bbox, fewer --workers, or --device cpu."
        ) from None
