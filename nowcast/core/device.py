"""Where tensors live."""

from typing import TYPE_CHECKING

from nowcast.core.errors import NowcastError

if TYPE_CHECKING:
    import torch


def choose_device(name: str) -> "torch.device":
    """The device for ``auto``, ``cpu``, ``cuda`` or ``cuda:N``."""
    import torch

    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, number = name.partition(":")
    if name != "cpu" and (kind != "cuda" or not (number.isdigit() or name == "cuda")):
        raise NowcastError(f"Unknown device {name!r}. Use --device auto, cpu, cuda or cuda:N.")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise NowcastError(
            f"--device {name} was asked for, but torch {torch.__version__} finds {torch.cuda.device_count()} CUDA "
            "devices. Use --device cpu, or run on a GPU with a CUDA build of torch."
        )
    return torch.device(name)
