"""The unpredictable part: random clouds with the texture of the last frame, evolving from one lead to the next."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from nowcast.core.seeds import NoiseSource
from nowcast.models.solarsteps.cascade import Outlook
from nowcast.models.solarsteps.transform import interpolate

_MARGIN = 16  # Pixels beyond the grid, so that opposite edges do not get the same clouds.


class CloudNoise:
    """Gaussian fields of unit variance, as sums of waves.

    An AR(1) process needs fresh random numbers at every step. Here each wave gets a random amplitude once and then
    turns at a random speed from a Cauchy distribution, which has the same exponential autocorrelation.
    """

    def __init__(
        self,
        scores: Tensor,
        outlook: Outlook,
        wind: Tensor,
        spacing_km: tuple[float, float],
        hours: float,
        decay_shape: float,
        drift_km: float,
        softening: float,
    ) -> None:
        device = scores.device
        self.shape = scores.shape
        self.size = tuple(2 * next_fast_len((side + _MARGIN + 1) // 2, real=True) for side in self.shape)
        down = torch.fft.fftfreq(self.size[0], device=device)[:, None]
        across = torch.fft.rfftfreq(self.size[1], device=device)
        frequency = torch.hypot(down, across).clamp(min=1e-6)
        rate = interpolate(outlook.rates.log(), -torch.log2(frequency) - 1.5).exp()
        self.turn = rate * hours
        self.travel = -2 * math.pi * (down * wind[0] + across * wind[1])

        taper = _taper(self.shape[0], device)[:, None] * _taper(self.shape[1], device)
        spectrum = torch.view_as_real(torch.fft.rfft2((scores - scores.mean()) * taper, self.size))
        texture = (spectrum.square().sum(-1) + 1e-3 / (frequency.square() + 1e-3)) * frequency.clamp(
            min=1 / 32
        ) ** -softening
        lead = torch.arange(1, len(outlook.mean) + 1, device=device)[:, None, None] * hours
        clouds = -torch.expm1(rate**decay_shape * (-2 * lead**decay_shape)) * texture
        per_km = (down / spacing_km[0]).square() + (across / spacing_km[1]).square()
        drift = (1 + (2 * math.pi * drift_km) ** 2 * per_km) ** -2  # A Matern spectrum.
        share = outlook.drift_share[:, None, None]
        self.amplitude = torch.addcmul(
            drift * (share / _variance(drift)), clouds, (1 - share) / _variance(clouds)
        ).sqrt()

    def fields(self, streams: range, noise: NoiseSource) -> Iterator[Tensor]:
        """For each lead in turn, ``(stream, lat, lon)``."""
        device = self.amplitude.device
        waves = torch.view_as_complex(
            torch.as_tensor(noise.normal(streams, "waves", (*self.turn.shape, 2)), device=device)
        )
        uniform = np.stack([noise.stream(s, "turning").random(self.turn.shape, dtype=np.float32) for s in streams])
        cauchy = torch.tan((torch.as_tensor(uniform, device=device) - 0.5) * 3.14)
        angle = torch.addcmul(self.travel, self.turn, cauchy)
        rotor = torch.complex(angle.cos(), angle.sin())
        for amplitude in self.amplitude:
            yield torch.fft.irfft2(waves * amplitude, self.size, norm="forward")[:, : self.shape[0], : self.shape[1]]
            waves = waves * rotor


def _variance(power: Tensor) -> Tensor:
    """Of the real field. The first and last columns count once; each other stands for two complex waves."""
    return 4 * power.sum((-2, -1), keepdim=True) - 3 * (power[..., :1] + power[..., -1:]).sum(-2, keepdim=True)


def _taper(length: int, device: torch.device) -> Tensor:
    position = (torch.arange(length, device=device) + 0.5) / length
    return torch.sin((torch.minimum(position, 1 - position) * 8).clamp(max=1) * (math.pi / 2)).square()
