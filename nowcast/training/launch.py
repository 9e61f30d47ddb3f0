"""The processes of one training job: started here, by torchrun or by Slurm's srun."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

from nowcast.core.errors import NowcastError
from nowcast.core.progress import log
from nowcast.training.config import MachineSettings

T = TypeVar("T")

# The variables that hold the number of processes, the rank, and the rank within the node. A Slurm job's own script has
# no step, so it counts as not launched.
_LAUNCHERS = (("WORLD_SIZE", "RANK", "LOCAL_RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"))
_SECONDS_TO_BE_HEARD = 5


def launched_rank() -> int:
    return _launched()[1]


def launched_processes() -> int:
    return _launched()[0]


def rank() -> int:
    return dist.get_rank() if processes() > 1 else 0


def processes() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def run_everywhere(work: Callable[[torch.device], T], machine: MachineSettings, device: torch.device) -> T:
    """Call ``work`` in every process, with that process's device. Returns what it returned in this one."""
    size, own_rank, local_rank = _launched()
    wanted = (machine.processes or 1) * machine.nodes
    if size > 1 and machine.processes and wanted != size:
        raise NowcastError(
            f"The launcher started {size} processes, but machine.processes x machine.nodes is {wanted}. Make them "
            "agree, or set machine.processes=null."
        )
    if size == 1 and machine.nodes > 1:
        raise NowcastError(f"machine.nodes={machine.nodes} needs a launcher. Start the job with torchrun or srun.")
    if max(size, wanted) == 1:
        return work(device)
    if device.index is not None:
        raise NowcastError(f"Several processes cannot share {device}. Use --device cuda with CUDA_VISIBLE_DEVICES.")
    if size == 1:
        return _run_here(work, wanted, device)
    with _group(_meeting_place(), size, own_rank, local_rank, device) as own_device:
        return work(own_device)


def on_first(action: Callable[[], T]) -> T:
    """Act in the first process alone. Every process waits for it, and gets its result or its error."""
    if processes() == 1:
        return action()
    answer: list[Any] = [None, None]
    if rank() == 0:
        try:
            answer[0] = action()
        except (NowcastError, OSError) as error:
            answer[1] = str(error)
    dist.broadcast_object_list(answer)
    if answer[1] is not None:
        raise NowcastError(answer[1])
    return answer[0]


class JoinedGroup(LightningEnvironment):
    """Tells Lightning that the processes already run. Each counts as a node with one device, whoever started it."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return rank()

    def teardown(self) -> None:
        """The launcher's variables stay."""


def _launched() -> tuple[int, int, int]:
    for size, own_rank, local_rank in _LAUNCHERS:
        if size in os.environ and own_rank in os.environ:
            return int(os.environ[size]), int(os.environ[own_rank]), int(os.environ.get(local_rank, 0))
    return 1, 0, 0


def _meeting_place() -> str:
    if nodes := os.environ.get("SLURM_STEP_NODELIST"):
        os.environ.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(nodes))
        os.environ.setdefault("MASTER_PORT", str(15_000 + int(os.environ.get("SLURM_JOB_ID", 0)) % 10_000))
    if not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        raise NowcastError("WORLD_SIZE is set without MASTER_ADDR and MASTER_PORT. Start the job with torchrun.")
    return "env://"


@contextmanager
def _group(place: str, size: int, own_rank: int, local_rank: int, device: torch.device) -> Iterator[torch.device]:
    if device.type == "cuda":  # Slurm may show each task only its own GPU.
        device = torch.device("cuda", local_rank % torch.cuda.device_count())
        torch.cuda.set_device(device)
    level = log.level
    dist.init_process_group(
        "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo", place, world_size=size, rank=own_rank
    )
    try:
        log.setLevel(logging.ERROR if own_rank else level)
        yield device
    except BaseException as error:
        with suppress(Exception):  # The first error is the one to tell.
            # To destroy its group, NCCL waits for the others, which may be waiting for this process.
            (dist.distributed_c10d._abort_process_group if device.type == "cuda" else dist.destroy_process_group)()
        if isinstance(error, dist.DistError) or (isinstance(error, RuntimeError) and "gloo" in str(error)):
            raise NowcastError(
                f"Process {own_rank} lost contact with another training process. See that one's message, or whether it "
                "ran out of memory; then continue with --resume."
            ) from error
        raise
    finally:
        log.setLevel(level)
    dist.destroy_process_group()


def _run_here(work: Callable[[torch.device], T], size: int, device: torch.device) -> T:
    """Be the first process, and start the others."""
    if device.type == "cuda" and size > torch.cuda.device_count():
        raise NowcastError(f"machine.processes={size}, but there are {torch.cuda.device_count()} GPUs. Lower it.")
    context, threads = multiprocessing.get_context("spawn"), torch.get_num_threads()
    with ExitStack() as stack:
        place = Path(stack.enter_context(tempfile.TemporaryDirectory()), "group").as_uri()
        stack.callback(torch.set_num_threads, threads)
        torch.set_num_threads(max(1, threads // size))
        if "GLOO_SOCKET_IFNAME" not in os.environ and "lo" in dict(socket.if_nameindex()).values():
            os.environ["GLOO_SOCKET_IFNAME"] = "lo"
            stack.callback(os.environ.pop, "GLOO_SOCKET_IFNAME")
        pipes, others = [], []
        for number in range(1, size):
            ours, theirs = context.Pipe()
            other = context.Process(target=_follow, args=(theirs, place, size, number, device))
            other.start()
            theirs.close()
            stack.callback(other.join)
            stack.callback(other.kill)
            pipes.append(stack.enter_context(ours))
            others.append(other)
        try:
            for pipe in pipes:
                pipe.send((work, torch.get_num_threads()))
                pipe.recv()
        except (EOFError, OSError):
            raise NowcastError(
                'A training process did not start. In a script, call train under `if __name__ == "__main__":`.'
            ) from None
        try:
            with _group(place, size, 0, 0, device) as own_device:
                result = work(own_device)
        except NowcastError as error:
            for pipe in pipes if isinstance(error.__cause__, RuntimeError) else ():
                with suppress(EOFError, OSError):
                    if pipe.poll(1):  # The process that left may have said why.
                        raise NowcastError(pipe.recv()) from None
            raise
        for other in others:
            other.join(30)
        return result


def _follow(pipe: Any, place: str, size: int, own_rank: int, device: torch.device) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process, and the first one answers it.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    work, threads = pipe.recv()
    torch.set_num_threads(threads)
    pipe.send("ready")
    try:
        with _group(place, size, own_rank, own_rank, device) as own_device:
            work(own_device)
    except (NowcastError, OSError) as error:
        with suppress(OSError):
            pipe.send(str(error))
        if device.type == "cuda":  # Unless the first process ends this one, it is stuck in NCCL and can tell nobody.
            time.sleep(_SECONDS_TO_BE_HEARD)
            sys.stderr.write(f"Training process {own_rank} failed. {error}\n")


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
