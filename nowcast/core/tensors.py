"""Arrays on their way to a device. torch is imported on use, since fitting and exporting get by without it."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import torch

Device: TypeAlias = "torch.device | str"


def to_tensor(values: Any, device: Device, dtype: Any = np.float32) -> "torch.Tensor":
    """On the CPU it may share the array's memory."""
    import torch

    return torch.as_tensor(np.require(values, dtype, ["C", "W"]), device=device)


def to_array(values: "torch.Tensor") -> np.ndarray:
    return values.cpu().numpy()
