"""Independent tasks, run in this process or on Dask."""

import ctypes
import logging
import os
import platform
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.machinery import ModuleSpec
from itertools import count, islice
from numbers import Integral
from typing import Any, TypeVar

from nowcast.core.errors import NowcastError
from nowcast.core.progress import log

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_TASKS_PER_THREAD = 2  # One running and one waiting, so that no worker idles and no results pile up.
_CONNECT_SECONDS = 10
# A terminal sends Ctrl-C to the workers too, and each would print a traceback. The job's own process ends them.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
_built: dict[str, Any] = {}  # In a worker: the shared state of the latest map.
_building = threading.Lock()


class Executor:
    """What :func:`open_executor` yields."""

    def __init__(self, client: Any = None) -> None:
        self._client = client

    def room(self) -> int:
        """How many tasks the workers that are there now hold at once."""
        return 1 if self._client is None else _TASKS_PER_THREAD * sum(self._client.nthreads().values())

    def map(
        self,
        function: Callable[[Shared, Item], Result],
        items: Iterable[Item],
        build: Callable[[], Shared],
        *,
        lost: Callable[[Item], Result] | None = None,
        split: Callable[[Item], Iterable[Item]] = lambda item: [item],
    ) -> Iterator[Result]:
        """Yield ``function(shared, item)`` as each item is done. A worker calls ``build()`` once, for ``shared``.

        Items are drawn only as workers need them. The task of a worker that dies is redone. An item that kills one
        worker after another is an error without ``lost``. With it, the parts that ``split`` makes of the item are
        tried at the end, each alone, since Dask also blames the tasks that only waited on those workers. A part
        that still kills them yields ``lost(part)``.
        """
        if self._client is None:
            shared = build()
            yield from (function(shared, item) for item in items)
            return
        from distributed import KilledWorker, as_completed

        client, waiting, token = self._client, iter(items), uuid.uuid4().hex
        recipe = client.submit(partial(partial, build), pure=False)  # Unlike scattered data, a task outlives a worker.
        if not client.nthreads():
            log.info("The scheduler has no workers yet. Waiting for one.")
        running: dict[Any, Item] = {}
        finished = as_completed(loop=client.loop)
        suspects, alone = deque[Item](), False
        while True:
            drawn = list(islice(waiting, max((self.room() or _TASKS_PER_THREAD) - len(running), 0)))
            if suspects and not drawn and not running:
                drawn, alone = [suspects.popleft()], True
            for item in drawn:
                future = client.submit(partial(_run, function, item, token), recipe, key=f"task-{uuid.uuid4().hex}")
                running[future] = item
                finished.add(future)
            if not running:
                return
            future = next(finished)
            item = running.pop(future)
            try:
                result = future.result()
            except KilledWorker:
                if lost is None:
                    raise NowcastError("A task killed each worker that ran it. Give fewer --workers.") from None
                if not alone:
                    suspects.extend(split(item))
                    continue
                result = lost(item)
            yield result


def _run(function: Callable[[Any, Item], Result], item: Item, token: str, build: Callable[[], Any]) -> Result:
    with _building:
        if token not in _built:
            _built.clear()
            _reuse_freed_memory()
            _built[token] = build()
        shared = _built[token]
    return function(shared, item)


def worker_number() -> int:
    """Inside a task: this worker's place among those of its machine, from 0. It keeps it while it lives."""
    from distributed import get_client, get_worker

    try:
        worker = get_worker()
    except ValueError:  # The job's own process is the only worker.
        return 0
    if isinstance(worker.name, int):  # A local cluster's own count, which a restarted worker keeps.
        return worker.name
    gpus = [os.environ.get(name) for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID")]  # Jobs may share a machine.
    return get_client().run_on_scheduler(_claim_number, worker.address, str(gpus))


def _claim_number(address: str, gpus: str, dask_scheduler: Any) -> int:
    """The lowest that no living worker with the same GPUs holds. The scheduler runs one claim at a time."""
    worker, key = dask_scheduler.workers[address], f"nowcast number {gpus}"
    taken = {peer.extra.get(key) for peer in dask_scheduler.workers.values() if peer.host == worker.host}
    return worker.extra.setdefault(key, next(number for number in count() if number not in taken))


def worker_device(device: str) -> str:
    """Inside a task: ``device``, or a GPU of this worker's own where that leaves the choice among several."""
    gpus = gpus_on_offer(device)
    return f"cuda:{worker_number() % gpus}" if gpus > 1 else device


def worker_memory_limit() -> int | None:
    """Inside a task: the bytes that Dask allows this worker, if it sets a limit."""
    from distributed import get_worker

    try:
        return get_worker().memory_manager.memory_limit
    except ValueError:
        return None


def gpus_on_offer(device: str) -> int:
    """How many of this machine's GPUs ``device`` leaves to choose from."""
    import torch

    return torch.cuda.device_count() if device in ("auto", "cuda") else 0


def _reuse_freed_memory() -> None:
    """Dask has glibc hand back every freed array, and faulting each new one in again halves a forecast's speed."""
    if platform.libc_ver()[0] == "glibc":
        libc, trim_threshold, mmap_threshold = ctypes.CDLL(None), -1, -3
        libc.mallopt(trim_threshold, 2**28)
        libc.mallopt(mmap_threshold, 2**25)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_workers(workers: int | None, scheduler: str | None) -> None:
    """Refuse what :func:`open_executor` would, before a job starts on its inputs."""
    if workers is not None and scheduler is not None:
        raise NowcastError("Give --workers for processes on this machine or --scheduler for a cluster, not both.")
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise NowcastError(f"--workers is {workers!r}. Give a whole number of 1 or more.")


@contextmanager
def open_executor(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """This process alone, ``workers`` single-threaded local processes, or the Dask cluster at ``scheduler``."""
    check_workers(workers, scheduler)
    if scheduler is None and (workers or 1) == 1:
        yield Executor()
        return
    from distributed import Client

    with ExitStack() as stack:
        address = stack.enter_context(_local_cluster(int(workers))) if workers else scheduler
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise NowcastError(
                f"No Dask scheduler answers at {address} ({error}). Check --scheduler, or use --workers."
            ) from None
        try:
            yield Executor(client)
        except Exception as error:
            if not isinstance(error, CancelledError) and client.status == "running":
                raise
            raise NowcastError(
                f"Lost the Dask scheduler at {address}. Start it again and repeat the command, with --resume if it "
                "has that flag."
            ) from None


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    # A new process runs its parent's script again unless that module is named __main__, as that of `python -m` is.
    # Named so, a script needs no `if __name__ == "__main__"` guard.
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    one_thread = {f"{library}_NUM_THREADS": 1 for library in ("OMP", "MKL", "OPENBLAS")}
    try:
        with (
            dask.config.set({f"distributed.nanny.pre-spawn-environ.{key}": n for key, n in one_thread.items()}),
            dask.config.set({"distributed.worker.profile.enabled": False}),  # Nobody reads it without a dashboard.
            # Dask would give up for good on a worker that is restarting 15 s after an earlier death.
            dask.config.set({"distributed.deploy.lost-worker-timeout": "365 days"}),
            _environment_kept(),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                preload=[_IGNORE_CTRL_C],
                silence_logs=logging.CRITICAL,
            ) as cluster,
        ):
            yield cluster
    finally:
        main.__spec__ = spec


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets its workers' variables in the parent, and leaves them there."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
