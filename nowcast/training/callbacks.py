"""What watches over a training run."""

import math
import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from nowcast.core.errors import NowcastError
from nowcast.core.progress import log, track
from nowcast.training.checkpoints import FORMAT_VERSION


def reseed(seed: int, name: str, *place: int) -> None:
    key = np.random.SeedSequence([seed, zlib.crc32(name.encode()), len(place), *place])
    torch.manual_seed(int(key.generate_state(1)[0]))


class Draws(Callback):
    """Gives each process and epoch its own samples and noise, the same whether or not the run was interrupted."""

    def __init__(self, seed: int, name: str) -> None:
        self.seed, self.name = seed, name

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self._first_epoch = trainer.current_epoch

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        # On resuming, Lightning starts the loader before it tells the sampler the epoch, and workers read ahead.
        fetcher = trainer.fit_loop._data_fetcher
        if fetcher is not None and trainer.current_epoch == self._first_epoch > 0:
            iter(fetcher)

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, number: int) -> None:
        if number == 0:  # Not at the epoch's start: a loader draws a number when it begins.
            reseed(self.seed, self.name, trainer.global_rank, trainer.current_epoch)


class Budget(Callback):
    """Anneals the learning rate, and ends training, by steps or by the clock: whichever runs out first."""

    def __init__(self, spent: float) -> None:
        self.began, self.loading, self._last_batch = time.monotonic() - spent, 0.0, 0.0
        self.progress = 0.0
        self.wind_down: tuple[int, int] | None = None  # The steps at which the anneal after a stall begins and ends.

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def end_soon(self, step: int, validate_every: int) -> None:
        """A level learning rate hides progress in noise, so a stalled run anneals for a tenth as long again."""
        self.wind_down = step, step + max(validate_every, step // 10)

    def last_step(self, task: Any) -> int:
        return min(task.settings.steps, self.wind_down[1]) if self.wind_down else task.settings.steps

    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        self._decays = [group.get("weight_decay") for group in trainer.optimizers[0].param_groups]

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        for group, decay in zip(trainer.optimizers[0].param_groups, self._decays, strict=True):
            group["weight_decay"] = decay  # Today's setting, not the checkpoint's.
        if trainer.global_step:
            trainer.should_stop |= self._measure(trainer, task) >= 1 or trainer.global_step >= self.last_step(task)

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        self._last_batch = time.monotonic()

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, number: int) -> None:
        self.loading += time.monotonic() - self._last_batch
        if number % task.settings.accumulate:
            return
        rate = task.learning_rate(self._measure(trainer, task))
        if self.wind_down:
            first, last = self.wind_down
            rate *= (last - trainer.global_step) / (last - first)
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = rate
        task.log("learning_rate", rate, batch_size=1)

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, batch: Any, number: int) -> None:
        if (number + 1) % task.settings.accumulate == 0:
            trainer.should_stop |= self.progress >= 1 or trainer.global_step >= self.last_step(task)
        self._last_batch = time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "loading": self.loading, "wind_down": self.wind_down}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.began, self.loading = time.monotonic() - state["seconds"], state["loading"]
        self.wind_down = state["wind_down"]

    def _measure(self, trainer: Trainer, task: Any) -> float:
        progress = trainer.global_step / task.settings.steps
        if task.settings.minutes:  # Every process goes by the first one's clock.
            progress = max(progress, trainer.strategy.broadcast(self.seconds / (60 * task.settings.minutes)))
        self.progress = min(progress, 1)
        return self.progress


class Progress(Callback):
    """Follows the steps from one validation to the next."""

    def __init__(self, name: str, budget: Budget) -> None:
        self.name, self.budget = name, budget
        self._steps: Any = None

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        first, end = trainer.global_step, self.budget.last_step(task)
        count = min(task.settings.validate_every, end - first)
        self._steps = track(range(count), f"{self.name}, steps {first + 1} to {first + count}", count)
        next(self._steps, None)

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, batch: Any, number: int) -> None:
        if (number + 1) % task.settings.accumulate == 0:
            next(self._steps, None)

    def on_validation_start(self, *_: Any) -> None:
        if self._steps:
            self._steps.close()

    on_exception = on_validation_start  # type: ignore[assignment]


class BestWeights(Callback):
    """Keeps the best weights, writes a checkpoint after each validation, and ends a run that stalls or diverges."""

    def __init__(self, checkpoint: Path, name: str, budget: Budget) -> None:
        self.checkpoint, self.name, self.budget = checkpoint, name, budget
        self.loss, self.stalled = math.inf, 0
        self.weights: dict[str, torch.Tensor] = {}
        self.rescored: float | None = None  # On resuming: the loss of the checkpoint's best weights in this run.

    @property
    def state_key(self) -> str:
        return "Keeper"  # Part of the checkpoint's format. Lightning's default is the name of the class.

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        if self.rescored is not None:
            self.loss = self.rescored
            task.on_best_rescored(self.loss)

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, batch: Any, number: int) -> None:
        if number % 10 == 0 and trainer.strategy.reduce_boolean_decision(not outputs["loss"].isfinite(), all=False):
            raise self._diverged(trainer)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        loss, step = float(trainer.callback_metrics["validation_loss"]), trainer.global_step
        if not math.isfinite(loss) or not all(weight.isfinite().all() for weight in task.part.parameters()):
            raise self._diverged(trainer)
        self.stalled = 0 if loss < self.loss else self.stalled + 1
        if not self.stalled:
            self.loss = loss
            self.weights = {key: value.detach().to("cpu", copy=True) for key, value in task.weights().items()}
        note = ""
        if not (trainer.should_stop or self.budget.wind_down):
            left = self.budget.seconds * (1 / max(self.budget.progress, step / task.settings.steps) - 1)
            note = f"; about {math.ceil(left / 60)} min left"
            if self.stalled >= task.settings.patience:
                self.budget.end_soon(step, task.settings.validate_every)
                note = f"; stalled, so annealing until step {self.budget.last_step(task)}"
        draft = self.checkpoint.with_suffix(".draft")
        trainer.save_checkpoint(draft, weights_only=False)
        if trainer.is_global_zero:
            draft.replace(self.checkpoint)
            log.info("%s, step %d: validation loss %.5g (best %.5g)%s", self.name, step, loss, self.loss, note)

    def on_save_checkpoint(self, trainer: Trainer, task: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(format_version=FORMAT_VERSION, optimiser=task.settings.optimiser)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.loss, "stalled": self.stalled, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.loss, self.stalled, self.weights = state["best"], state["stalled"], state["weights"]

    def _diverged(self, trainer: Trainer) -> NowcastError:
        kept = f"The last good checkpoint is {self.checkpoint}; add --resume to go on from it." if self.weights else ""
        return NowcastError(
            f"{self.name}: the loss is NaN or infinite at step {trainer.global_step}. Lower the learning_rate, or set "
            f"machine.precision=32-true. {kept}".strip()
        )


class Pictures(Callback):
    """Shows the first validation sample in TensorBoard, north up."""

    def on_validation_batch_start(  # type: ignore[override]
        self, trainer: Trainer, task: Any, batch: Any, number: int, *_: Any, **__: Any
    ) -> None:
        if number or not trainer.is_global_zero or (panels := task.picture(batch)) is None:
            return
        framed = torch.nn.functional.pad(1 - panels.float().nan_to_num().flip(-2) / 1.2, (1, 1, 1, 1)).clamp(0, 1)
        sheet = framed.permute(0, 2, 1, 3).flatten(2).flatten(0, 1)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("sample", sheet.cpu(), trainer.global_step, dataformats="HW")
