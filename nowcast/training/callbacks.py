"""What watches over a training run."""

import math
import time
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from nowcast.core.errors import NowcastError
from nowcast.core.progress import log


class Budget(Callback):
    """Anneals the learning rate, and ends training, by steps or by the clock: whichever runs out first."""

    def __init__(self, spent: float) -> None:
        self.began, self.loading, self._last_batch = time.monotonic() - spent, 0.0, 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        self._last_batch = time.monotonic()

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, number: int) -> None:
        self.loading += time.monotonic() - self._last_batch
        progress = trainer.global_step / task.settings.steps
        if task.settings.minutes:  # Every process goes by the first one's clock.
            progress = max(progress, trainer.strategy.broadcast(self.seconds / (60 * task.settings.minutes)))
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = task.learning_rate(min(progress, 1))
        trainer.should_stop |= progress >= 1

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, batch: Any, number: int) -> None:
        trainer.should_stop |= trainer.global_step >= task.settings.steps
        self._last_batch = time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "loading": self.loading}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.began, self.loading = time.monotonic() - state["seconds"], state["loading"]


class Keeper(Callback):
    """Keeps the best weights, writes a checkpoint after each validation, and stops a run that stalls or diverges."""

    def __init__(self, checkpoint: Path, name: str) -> None:
        self.checkpoint, self.name = checkpoint, name
        self.best, self.stalled = math.inf, 0
        self.weights: dict[str, torch.Tensor] = {}

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, batch: Any, number: int) -> None:
        if number % 10 == 0 and trainer.strategy.reduce_boolean_decision(not outputs["loss"].isfinite(), all=False):
            raise self._diverged(trainer)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        loss = float(trainer.callback_metrics["validation_loss"])
        if not math.isfinite(loss):
            raise self._diverged(trainer)
        self.stalled = 0 if loss < self.best else self.stalled + 1
        if not self.stalled:
            self.best = loss
            self.weights = {key: value.detach().to("cpu", copy=True) for key, value in task.weights().items()}
        trainer.should_stop |= self.stalled >= task.settings.patience
        draft = self.checkpoint.with_suffix(".draft")
        trainer.save_checkpoint(draft, weights_only=False)
        if trainer.is_global_zero:
            draft.replace(self.checkpoint)
            log.info("%s, step %d: validation loss %.5g (best %.5g)", self.name, trainer.global_step, loss, self.best)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "stalled": self.stalled, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best, self.stalled, self.weights = state["best"], state["stalled"], state["weights"]

    def _diverged(self, trainer: Trainer) -> NowcastError:
        kept = f"The last good checkpoint is {self.checkpoint}; add --resume to go on from it." if self.weights else ""
        return NowcastError(
            f"{self.name}: the loss is NaN or infinite at step {trainer.global_step}. Lower the learning_rate, or set "
            f"machine.precision=32-true. {kept}".strip()
        )


class Pictures(Callback):
    """Shows the first validation sample in TensorBoard, north up."""

    def on_validation_batch_start(
        self, trainer: Trainer, task: Any, batch: Any, number: int, *_: Any, **__: Any
    ) -> None:
        if number or not trainer.is_global_zero or (panels := task.picture(batch)) is None:
            return
        framed = torch.nn.functional.pad(1 - panels.float().flip(-2) / 1.2, (1, 1, 1, 1)).clamp(0, 1)
        sheet = framed.permute(0, 2, 1, 3).flatten(2).flatten(0, 1)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("sample", sheet.cpu(), trainer.global_step, dataformats="HW")
