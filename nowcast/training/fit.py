"""Running Lightning on one task."""

import logging
import os
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from nowcast.training.callbacks import Budget, Keeper, Pictures
from nowcast.training.config import MachineSettings
from nowcast.training.task import Task


@dataclass
class Run:
    """Where and how a training job runs. ``folder`` becomes the model's folder."""

    folder: Path
    machine: MachineSettings
    device: torch.device
    seed: int
    clock: float = field(default_factory=time.monotonic)  # Preparing the data counts towards the first time budget.


def fit(task: Task, data: LightningDataModule, run: Run, name: str) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    """Train, from the checkpoint of this name if there is one. Returns the best weights and a record of the run."""
    checkpoint = run.folder / "checkpoints" / f"{name}.ckpt"
    budget, keeper = Budget(time.monotonic() - run.clock), Keeper(checkpoint, name)
    settings, processes = task.settings, run.machine.processes or int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    for chatty in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(chatty).setLevel(logging.ERROR)
    trainer = Trainer(
        accelerator=run.device.type,
        devices=processes if run.device.index is None else [run.device.index],
        num_nodes=run.machine.nodes,
        strategy="ddp" if processes * run.machine.nodes > 1 else "auto",
        use_distributed_sampler=False,
        precision=_precision(run),
        max_epochs=-1,
        limit_train_batches=min(settings.validate_every, settings.steps) * settings.accumulate,
        accumulate_grad_batches=settings.accumulate,
        gradient_clip_val=settings.clip,
        num_sanity_val_steps=0,
        logger=[CSVLogger(run.folder / "logs", name), TensorBoardLogger(run.folder / "logs", name)],
        log_every_n_steps=10,
        callbacks=[budget, keeper, Pictures()],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=run.folder,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer.fit(task, datamodule=data, ckpt_path=checkpoint if checkpoint.exists() else None, weights_only=True)
    run.clock = time.monotonic()
    return keeper.weights, {
        "steps": trainer.global_step,
        "validation_loss": keeper.best,
        "seconds": round(budget.seconds, 1),
        "seconds_loading_batches": round(budget.loading, 1),
        "parameters": sum(parameter.numel() for parameter in task.part.parameters()),
    }


def _precision(run: Run) -> Any:
    if run.machine.precision != "auto":
        return run.machine.precision
    if run.device.type == "cuda":
        return "bf16-mixed" if torch.cuda.is_bf16_supported(including_emulation=False) else "16-mixed"
    abilities = torch.cpu.get_capabilities()
    return "bf16-mixed" if abilities.get("avx512_bf16") or abilities.get("amx_bf16") else "32-true"
