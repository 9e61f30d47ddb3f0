"""Ctrl-C and SIGTERM during training."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from nowcast.core.progress import log

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Stopped(BaseException):
    """Not KeyboardInterrupt, which Lightning answers by ending the interpreter."""


@contextmanager
def stoppable(folder: Path) -> Iterator[None]:
    """Say what a signal leaves in ``folder``, then raise KeyboardInterrupt or exit with 143."""
    before = _listen()
    try:
        yield
    except _Stopped as stop:
        if any(folder.glob("checkpoints/*.ckpt")):
            log.warning(
                "Stopped. The last checkpoint is kept in %s; add --resume to the same command to go on.", folder
            )
        else:
            log.warning("Stopped before the first checkpoint. Add --resume to the same command to begin again.")
        raise (KeyboardInterrupt() if stop.args[0] == signal.SIGINT else SystemExit(128 + stop.args[0])) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class OwnSignals(Callback):
    """Takes SIGTERM back from Lightning, whose handler waits for processes that may never have got the signal."""

    def setup(self, trainer: Trainer, task: Any, stage: str) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        if self.handler is _stop and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, _stop)

    def on_validation_start(self, trainer: Trainer, task: Any) -> None:
        self.on_train_start(trainer, task)


def _listen() -> dict[signal.Signals, Any]:
    if threading.current_thread() is not threading.main_thread():
        return {}
    heeded = [number for number in _SIGNALS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    return {number: signal.signal(number, _stop) for number in heeded}


def _stop(number: int, frame: Any) -> None:
    raise _Stopped(number)
