"""A trained model's folder: ``model.json`` describes it, and each set of weights is a safetensors file."""

import json
import zlib
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, PositiveFloat, ValidationError, field_validator

from nowcast.core.errors import NowcastError
from nowcast.core.times import to_duration
from nowcast.io.output import write_whole
from nowcast.io.remote import local_copy
from nowcast.io.text import StrPath

if TYPE_CHECKING:
    from torch import Tensor

FORMAT_VERSION = 1


class ModelInfo(BaseModel):
    """``model.json``."""

    kind: str
    format_version: int = FORMAT_VERSION
    settings: dict[str, Any]  # All that is needed to build the model.
    cadence: str
    grid_spacing: tuple[PositiveFloat, PositiveFloat]  # Degrees between rows and between columns.
    clear_sky: str
    training_period: tuple[str, str]
    training: dict[str, Any] = {}  # How it was trained and how that went, for people to read.
    checksums: dict[str, int] = {}  # CRC-32 of each set of weights, by name.

    @field_validator("cadence")
    @classmethod
    def _is_duration(cls, cadence: str) -> str:
        to_duration(cadence)
        return cadence

    @field_validator("training_period")
    @classmethod
    def _are_times(cls, period: tuple[str, str]) -> tuple[str, str]:
        for time in period:
            datetime.fromisoformat(time)
        return period


def write_model(folder: Path, info: ModelInfo, weights: Mapping[str, Mapping[str, "Tensor"]]) -> None:
    from safetensors.torch import save

    checksums = dict(info.checksums)
    for name, tensors in weights.items():
        content = save({key: tensor.detach().cpu().contiguous() for key, tensor in tensors.items()})
        write_whole(folder / f"{name}.safetensors", content)
        checksums[name] = zlib.crc32(content)
    described = info.model_copy(update={"checksums": checksums})
    write_whole(folder / "model.json", described.model_dump_json(indent=1).encode())


def read_info(path: StrPath) -> ModelInfo:
    folder = local_copy(path)
    if folder.name.endswith(".partial") or (not folder.exists() and Path(f"{folder}.partial").exists()):
        raise NowcastError(f"The training of {path} is unfinished. Wait for it, or continue it with --resume.")
    if not (folder / "model.json").is_file():
        cause = "has no model.json" if folder.is_dir() else "is not a folder"
        raise NowcastError(f"{path} {cause}. Give the folder that `nowcast train` wrote.")
    try:
        stored = json.loads((folder / "model.json").read_bytes())
        kind, version = stored["kind"], int(stored["format_version"])
    except (ValueError, KeyError, TypeError):
        raise damaged(path, "model.json", "cannot be read") from None
    if kind == "power":
        raise NowcastError(f"{path} holds power models. Give it to --power, not --model.")
    if kind == "site":
        raise NowcastError(f"{path} holds a model for one site. Give it to `nowcast site forecast --model`.")
    if version > FORMAT_VERSION:
        raise NowcastError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade solar-nowcast."
        )
    try:
        return ModelInfo.model_validate(stored)
    except ValidationError as error:
        raise damaged(path, "model.json", f"has no valid {error.errors()[0]['loc'][0]}") from None


def read_weights(path: StrPath, info: ModelInfo, name: str) -> dict[str, "Tensor"]:
    from safetensors.torch import load

    file = local_copy(path) / f"{name}.safetensors"
    if name not in info.checksums or not file.is_file():
        raise damaged(path, file.name, "is missing")
    content = file.read_bytes()
    if zlib.crc32(content) != info.checksums[name]:
        raise damaged(path, file.name, "is cut short, or comes from another training run")
    return load(content)


def damaged(path: StrPath, file: str, cause: str) -> NowcastError:
    return NowcastError(f"{path} is damaged: {file} {cause}. Copy the folder again, or train the model again.")
