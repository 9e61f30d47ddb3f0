"""Training SHADECast's three stages, one after another."""

import copy
from typing import Any, Literal

import torch
import xarray as xr
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from nowcast.core.settings import Settings
from nowcast.models.networks.base import Inputs
from nowcast.models.networks.shadecast.model import ShadeCast
from nowcast.models.networks.shadecast.samplers import NOISE_STEPS, sample, signal_shares
from nowcast.models.networks.shadecast.shape import ShadeCastShape
from nowcast.training.config import Config, FitSettings
from nowcast.training.data import FieldsDataModule
from nowcast.training.fit import Run, fit
from nowcast.training.recipes import Outcome
from nowcast.training.samples import Batch
from nowcast.training.task import Task

Stage = Literal["vae", "nowcaster", "denoiser"]
STAGES: tuple[Stage, ...] = ("vae", "nowcaster", "denoiser")


class Losses(Settings):
    kl: NonNegativeFloat = 0.01
    ema: float = Field(default=0.9999, ge=0, lt=1)  # Decay of the denoiser's averaged weights.
    noise_bias: float = Field(default=1.0, ge=1)  # Over 1, low noise levels are trained more often.
    recompute: bool = False  # Gradient checkpointing in the denoiser.


class Fits(Settings):
    vae: FitSettings = FitSettings()
    nowcaster: FitSettings = FitSettings()
    denoiser: FitSettings = FitSettings()


class Recipe(Config):
    network: ShadeCastShape = ShadeCastShape()
    loss: Losses = Losses()
    fit: Fits = Fits()

    def train(self, fields: xr.Dataset, run: Run) -> Outcome:
        network = ShadeCast(self.network).requires_grad_(False)
        data = FieldsDataModule(fields, self.samples, run.seed)
        weights, records = {}, {}
        for stage in STAGES:
            part = network.parts()[stage].requires_grad_(True)
            weights[stage], records[stage] = fit(_TASKS[stage](network, stage, self), data, run, stage)
            part.requires_grad_(False).load_state_dict(weights[stage])
        return Outcome(weights, records, data.period)


class StageTask(Task):
    def __init__(self, network: ShadeCast, stage: Stage, recipe: Recipe) -> None:
        super().__init__(network.parts()[stage], getattr(recipe.fit, stage))
        self.network, self.terms = network, recipe.loss

    def future(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The frames to predict, with the last input frame in their gaps, and the weight of each latent cell."""
        frames = self.network.padded(torch.where(batch.weight > 0, batch.future, batch.inputs.past[:, -1:]))
        stride, rows, columns = self.network.shape.vae.stride, *batch.weight.shape[-2:]
        weight = torch.nn.functional.pad(batch.weight, (0, frames.shape[-1] - columns, 0, frames.shape[-2] - rows))
        return frames, torch.nn.functional.avg_pool3d(weight[:, None], (4, stride, stride))

    def beside_truth(self, batch: Batch, frames: Tensor) -> Tensor:
        rows, columns = batch.future.shape[-2:]
        return torch.cat([batch.future[:1], frames[:1, :, :rows, :columns]])


class VaeTask(StageTask):
    def loss(self, batch: Batch) -> Tensor:
        vae, frames = self.network.vae, self.future(batch)[0]
        mean, log_variance = vae.posterior(frames)
        if self.training:
            vae.unit.lerp_(mean.detach().square().mean().sqrt(), 0.05)
        rebuilt = vae.frames(mean + torch.randn_like(mean) * (log_variance / 2).exp())
        rows, columns = batch.future.shape[-2:]
        error = (rebuilt[..., :rows, :columns] - batch.future).abs() * (batch.weight > 0) / 0.575
        return error.mean() + self.terms.kl * 0.5 * (mean.square() + log_variance.exp() - 1 - log_variance).mean()

    def picture(self, batch: Batch) -> Tensor:
        return self.beside_truth(batch, self.network.vae.decode(self.network.vae.encode(self.future(batch)[0][:1])))


class NowcasterTask(StageTask):
    def loss(self, batch: Batch) -> Tensor:
        frames, weight = self.future(batch)
        nowcast = self.network.nowcast(batch.inputs)
        error = (nowcast.mean - self.network.vae.encode(frames)).abs()
        # The scale learns the size of the error, by a Laplace likelihood, without pulling at the mean.
        return ((error + 0.1 * (error.detach() / nowcast.scale + nowcast.scale.log())) * weight).mean()

    def picture(self, batch: Batch) -> Tensor:
        return self.beside_truth(batch, self.network.vae.decode(self.network.nowcast(batch.inputs).mean))


class DenoiserTask(StageTask):
    """Validation, pictures and the saved weights all use the running average of the weights."""

    def __init__(self, network: ShadeCast, stage: Stage, recipe: Recipe) -> None:
        super().__init__(network, stage, recipe)
        self.average = copy.deepcopy(network.denoiser).requires_grad_(False)
        network.denoiser.recompute = recipe.loss.recompute

    def loss(self, batch: Batch) -> Tensor:
        network, (frames, weight) = self.network, self.future(batch)
        denoiser = network.denoiser if self.training else self.average
        nowcast = network.nowcast(batch.inputs)
        clean = network.to_diffused(network.vae.encode(frames), nowcast)
        # Evenly spread levels make a batch's loss less noisy than independent ones.
        even = (torch.arange(len(clean), device=self.device) + torch.rand((), device=self.device)) / len(clean)
        step = (even**self.terms.noise_bias * NOISE_STEPS).long().clamp(max=NOISE_STEPS - 1)
        share, noise = signal_shares(self.device)[step].view(-1, 1, 1, 1, 1), torch.randn_like(clean)
        signal, hiss = share.sqrt(), (1 - share).sqrt()
        target = noise if network.shape.denoiser.prediction == "epsilon" else signal * noise - hiss * clean
        guess = denoiser(signal * clean + hiss * noise, step.float(), denoiser.condition(nowcast))
        return ((guess - target).square() * weight).mean()

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        decay = min(self.terms.ema, (1 + self.global_step) / (10 + self.global_step))
        with torch.no_grad():
            for average, current in zip(self.average.parameters(), self.part.parameters(), strict=True):
                average.lerp_(current, 1 - decay)

    def weights(self) -> dict[str, Tensor]:
        return self.average.state_dict()

    def picture(self, batch: Batch) -> Tensor:
        network = self.network
        nowcast = network.nowcast(Inputs(*(tensor[:1] for tensor in batch.inputs)))
        conditions, prediction = self.average.condition(nowcast), network.shape.denoiser.prediction
        drawn = sample(
            lambda x, step: self.average(x, step, conditions), torch.randn_like(nowcast.mean), "deis", 10, prediction
        )
        return self.beside_truth(batch, network.vae.decode(network.to_latent(drawn, nowcast)))


_TASKS: dict[Stage, type[StageTask]] = {"vae": VaeTask, "nowcaster": NowcasterTask, "denoiser": DenoiserTask}
