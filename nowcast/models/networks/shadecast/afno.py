"""Adaptive Fourier neural operators (Guibas et al. 2022), on ``(batch, time, lat, lon, channel)``."""

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softshrink

from nowcast.models.networks.shadecast.shape import FREQUENCY_GROUPS


class AfnoBlock(nn.Module):
    """Mixes places through a small complex network that all frequencies share, and then channels through an MLP."""

    def __init__(self, width: int, local: bool = False) -> None:
        super().__init__()
        size = width // FREQUENCY_GROUPS
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.weights = nn.Parameter(0.02 * torch.randn(4 * width, size))  # Two layers, real and imaginary.
        self.biases = nn.Parameter(torch.zeros(4 * width))
        self.local = nn.Conv2d(width, width, 3, padding=1) if local else None
        self.mlp = mlp(width)

    def forward(self, features: Tensor) -> Tensor:
        normed = self.norm(features)
        features = features + self._filter(normed.float()).to(features.dtype)
        if self.local is not None:
            features = features + self.local(normed.flatten(0, 1).movedim(-1, 1)).movedim(1, -1).reshape(features.shape)
        return features + self.mlp(features)

    def _filter(self, features: Tensor) -> Tensor:
        size = self.weights.shape[1]
        weights, biases = self.weights.view(2, 2, -1, size, size), self.biases.view(2, 2, -1, size)
        spectrum = torch.view_as_real(torch.fft.rfft2(features, dim=(2, 3), norm="ortho")).flatten(-2)
        hidden = relu(spectrum @ _as_real(weights[0]) + biases[0].flatten(1).T.flatten())
        filtered = softshrink(hidden @ _as_real(weights[1]) + biases[1].flatten(1).T.flatten(), 0.01)
        return _real_field(torch.view_as_complex(filtered.float().unflatten(-1, (-1, 2))), features.shape[3])


def _real_field(waves: Tensor, columns: int) -> Tensor:
    """``irfft2`` of a spectrum that is not Hermitian: a CPU drops the stray part, but cuFFT's result is undefined."""
    rows = torch.fft.ifft(waves, dim=2, norm="ortho")
    has_phase = 2 * torch.arange(rows.shape[3], device=rows.device) % columns != 0  # Not the mean, nor Nyquist's wave.
    return torch.fft.irfft(torch.complex(rows.real, rows.imag * has_phase[:, None]), columns, dim=3, norm="ortho")


def mlp(width: int) -> nn.Module:
    return nn.Sequential(
        nn.LayerNorm(width, elementwise_affine=False),
        nn.Linear(width, 4 * width),
        nn.SiLU(),
        nn.Linear(4 * width, width),
    )


def _as_real(weight: Tensor) -> Tensor:
    """Complex blocks ``(2, group, in, out)`` as one real matrix on interleaved real and imaginary parts."""
    real, imaginary = weight
    pairs = torch.stack([torch.stack([real, imaginary], -1), torch.stack([-imaginary, real], -1)], 2)
    return torch.block_diag(*pairs.flatten(3).flatten(1, 2))
