"""A network and its loss, as Lightning wants them."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from nowcast.training.config import FitSettings
from nowcast.training.muon import Muon


class Task(LightningModule):
    """Trains ``part``. A subclass gives the loss, and may give a picture of a sample."""

    def __init__(self, part: nn.Module, settings: FitSettings) -> None:
        super().__init__()
        self.part, self.settings = part, settings

    def loss(self, batch: Any) -> Tensor:
        raise NotImplementedError

    def picture(self, batch: Any) -> Tensor | None:
        """Clear-sky index ``(row, column, lat, lon)`` to show in the logs: the truth, then what the network makes."""
        return None

    def weights(self) -> dict[str, Tensor]:
        """What is kept when the validation loss is at its best."""
        return self.part.state_dict()

    def restore(self, weights: dict[str, Tensor]) -> None:
        """Put back what :meth:`weights` gave. Override it too if that gives copies, not the tensors in use."""
        with torch.no_grad():
            for key, tensor in self.weights().items():
                tensor.copy_(weights[key])

    def on_best_rescored(self, loss: float) -> None:
        """For a task that keeps the best validation loss itself: a resumed run has measured that again."""

    def learning_rate(self, progress: float) -> float:
        """After a warm-up it is level, then falls to 0 as ``progress`` goes from 0.3 to 1."""
        warm = (self.global_step + 1) / (self.settings.warmup_steps + 1)
        return self.settings.learning_rate * min(warm, 1, (1 - progress) / 0.7)

    def training_step(self, batch: Any, number: int) -> Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss, batch_size=1)
        return loss

    def validation_step(self, batch: Any, number: int) -> None:
        # The same noise each time, so that validations differ by the weights alone.
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            torch.manual_seed(number)
            self.log("validation_loss", self.loss(batch), batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = [parameter for parameter in self.part.parameters() if parameter.requires_grad]
        rate, decay = self.settings.learning_rate, self.settings.weight_decay
        if self.settings.optimiser == "adamw":
            return torch.optim.AdamW(trained, rate, weight_decay=decay)
        return Muon(trained, rate, decay, torch.bfloat16 if self.trainer.precision == "bf16-mixed" else torch.float32)
