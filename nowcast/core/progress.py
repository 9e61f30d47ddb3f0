"""Progress of long work: a bar on a terminal, plain log lines elsewhere, silence unless logging is on."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

log = logging.getLogger("nowcast")

_SECONDS_BETWEEN_LINES = 10
T = TypeVar("T")


def track(items: Iterable[T], what: str, total: int) -> Iterator[T]:
    if total > 1 and log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track as bar

        yield from bar(items, what, total=total, console=Console(stderr=True), transient=True)
        return
    last_line = time.monotonic()
    for done, item in enumerate(items, start=1):
        yield item
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d", what, done, total)
            last_line = time.monotonic()
