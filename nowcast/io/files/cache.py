"""A folder for what is slow to work out and safe to delete. docs/training.md gives its place and its limits."""

import os
import shutil
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar
from zipfile import BadZipFile

from filelock import FileLock, Timeout

from nowcast.core.errors import NowcastError
from nowcast.core.progress import log
from nowcast.io.files.protected import input_paths

T = TypeVar("T")

_DEFAULT_GB = 100
_DAY = 86_400  # Seconds. An entry that was used within one may belong to a running job.
_DAYS_KEPT = 30
_ENTRIES = "*-" + "[0-9a-f]" * 64  # A kind and a digest. Nothing else is ever removed.


def entry(kind: str, digest: str, inputs: Iterable[object]) -> Path | None:
    """The place of an entry, or None if the cache lies within one of ``inputs``."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    try:
        root = Path(os.environ.get("NOWCAST_CACHE") or caches / "solar-nowcast" / "training").expanduser().resolve()
    except RuntimeError:  # A container's user may have no home.
        return None
    return None if any(map(root.is_relative_to, input_paths(inputs))) else root / f"{kind}-{digest}"


def cached(folder: Path, read: Callable[[Path], T], write: Callable[[Path], None], size: int = 0) -> T:
    """``read`` the entry. If it is absent or damaged, one process calls ``write`` on an empty folder, and others wait.

    Raises ``OSError`` where it cannot be written, or where there is no room for ``size`` bytes.
    """
    unreadable = OSError, ValueError, KeyError, EOFError, BadZipFile
    mark_used(folder)
    with suppress(*unreadable):
        return read(folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    lock, draft = FileLock(f"{folder}.lock"), folder.with_name(f"draft-{folder.name}")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        log.info("Waiting for another process, which is writing %s.", folder)
        lock.acquire()
    except NotImplementedError as error:
        raise OSError("its file system has no locks") from error
    try:
        with suppress(*unreadable):
            return read(folder)
        for leftover in (folder, draft):
            shutil.rmtree(leftover, ignore_errors=True)
        _make_room(folder.parent, size)
        draft.mkdir()
        write(draft)
        draft.rename(folder)
        return read(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        lock.release()


def mark_used(folder: Path) -> None:
    with suppress(OSError):
        os.utime(folder)


def _make_room(root: Path, size: int) -> None:
    """Remove the entries that were long unused, and then the oldest of those that are in the way."""
    limit, entries = _limit(), []
    for folder in root.glob(_ENTRIES):
        with suppress(OSError):  # Another job may be removing it.
            entries.append((folder.stat().st_mtime, sum(file.stat().st_size for file in folder.iterdir()), folder))
    held = sum(length for _, length, _ in entries)
    limit = min(limit, (shutil.disk_usage(root).free + held) / 2)
    for used, length, folder in sorted(entries):
        in_the_way = 0 < size <= limit < held + size
        if time.time() - used > _DAY * (1 if in_the_way else _DAYS_KEPT):
            shutil.rmtree(folder, ignore_errors=True)
            held -= length
    if size and held + size > limit:
        raise OSError(f"it takes {size / 2**30:.3g} GiB, and there is room for {max(limit - held, 0) / 2**30:.3g}")


def _limit() -> float:
    given = os.environ.get("NOWCAST_CACHE_GB") or _DEFAULT_GB
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given) * 2**30
    raise NowcastError(f"NOWCAST_CACHE_GB is {given!r}. Give a number of GiB, such as {_DEFAULT_GB}.")
