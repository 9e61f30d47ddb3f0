"""A 3D convolution for the two time steps of a latent."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d


class Conv3d(nn.Conv3d):
    """Keeps the length of the time axis; ``kernel`` is three long in time.

    Over two time steps it runs as a 2D convolution with time folded into the channels. That skips the third of the
    kernel that meets only padding, and avoids oneDNN's bfloat16 3D kernel, whose gradients are wrong at that length.
    """

    def __init__(self, inputs: int, outputs: int, side: int = 3, stride: int = 1) -> None:
        super().__init__(inputs, outputs, (3, side, side), (1, stride, stride), (1, side // 2, side // 2))

    def forward(self, features: Tensor) -> Tensor:
        if features.shape[2] != 2 or self.bias is None:
            return super().forward(features)
        before, now, after = self.weight.unbind(2)
        weight = torch.cat([torch.cat([now, after], 1), torch.cat([before, now], 1)])
        folded = features.permute(0, 3, 4, 2, 1).flatten(3).movedim(-1, 1)
        result = conv2d(folded, weight, self.bias.repeat(2), self.stride[1:], before.shape[-1] // 2)
        return result.unflatten(1, (2, -1)).transpose(1, 2)
