"""Where tensors live."""

import re
from typing import TYPE_CHECKING

from nowcast.core.errors import NowcastError

if TYPE_CHECKING:
    import torch


def check_device_name(name: str) -> None:
    """All that can be checked of a device on another machine."""
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", name):
        raise NowcastError(f"Unknown device {name!r}. Use --device auto, cpu, cuda or cuda:N.")


def choose_device(name: str) -> "torch.device":
    """The device for ``auto``, ``cpu``, ``cuda`` or ``cuda:N``."""
    import torch

    check_device_name(name)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, number = name.partition(":")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise NowcastError(
            f"--device {name} was asked for, but torch {torch.__version__} finds {torch.cuda.device_count()} CUDA "
            "devices. Use --device cpu, or run on a GPU with a CUDA build of torch."
        )
    return torch.device(name)


def batch_memory(device: "torch.device") -> int | None:
    """The bytes that one batch may fill on a GPU, or None for another device.

    A quarter leaves room for other workers. It is of the whole memory, not of what is free, since a batch's size shows
    in the rounding of its numbers.
    """
    import torch

    return torch.cuda.get_device_properties(device).total_memory // 4 if device.type == "cuda" else None


def autocast(device: "torch.device", *, bfloat16: bool) -> "torch.autocast":
    """Within it, convolutions and products of matrices run in bfloat16, or else in their inputs' own precision."""
    import torch

    return torch.autocast("cuda" if device.type == "cuda" else "cpu", torch.bfloat16, enabled=bfloat16)
