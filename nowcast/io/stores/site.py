"""The folder of a model for one site: ``model.json``, and all its arrays in ``state.safetensors``."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel, PositiveInt, ValidationError
from safetensors.numpy import load, save

from nowcast.core.errors import NowcastError
from nowcast.core.times import to_duration
from nowcast.io.files.remote import as_given, local_copy
from nowcast.io.files.text import StrPath

FORMAT_VERSION = 1
KIND = "site"

_INFO, _STATE = "model.json", "state.safetensors"

Arrays = list[dict[str, dict[str, np.ndarray]]]  # By horizon, part and name.


class SiteInfo(BaseModel):
    """``model.json``, but for its checksum."""

    kind: str = KIND
    format_version: int = FORMAT_VERSION
    model: str
    settings: dict[str, Any]
    seed: int
    cadence: str
    horizon_steps: list[PositiveInt]
    training_period: tuple[str, str]
    units: str | None
    non_negative: bool
    clear_sky: str | None
    columns: list[str]
    options: dict[str, Any]  # How the file was read.

    @property
    def step(self) -> pd.Timedelta:
        return to_duration(self.cadence)


def write_site_model(folder: Path, info: SiteInfo, arrays: Arrays) -> None:
    flat = {
        f"{number}/{part}/{name}": np.array(value, order="C")
        for number, parts in enumerate(arrays)
        for part, state in parts.items()
        for name, value in state.items()
    }
    content = save(flat)
    folder.mkdir()
    (folder / _STATE).write_bytes(content)
    described = info.model_dump(mode="json") | {"checksum": _checksum(info, content)}
    (folder / _INFO).write_text(json.dumps(described, indent=1), encoding="utf-8")


def model_files(path: StrPath) -> list[Path | str]:
    return [as_given(path, name) for name in (_INFO, _STATE)]


def read_site_model(path: StrPath) -> tuple[SiteInfo, Arrays]:
    info, checksum = _read_info(path)
    file = local_copy(path) / _STATE
    if not file.is_file():
        raise _damaged(path, f"{_STATE} is missing")
    content = file.read_bytes()
    if _checksum(info, content) != checksum:
        raise _damaged(path, f"{_STATE} or {_INFO} was changed or cut short")
    arrays: Arrays = [{"method": {}} for _ in info.horizon_steps]  # A method may have learned nothing.
    for key, array in load(content).items():
        number, part, name = key.split("/")
        arrays[int(number)].setdefault(part, {})[name] = array
    return info, arrays


def _read_info(path: StrPath) -> tuple[SiteInfo, object]:
    wanted = "Give --model the folder that `nowcast site fit` wrote."
    if not isinstance(path, str | os.PathLike):
        raise NowcastError(f"A {type(path).__name__} is not a site model. {wanted}")
    folder = local_copy(path)
    if not (folder / _INFO).is_file():
        cause = f"has no {_INFO}" if folder.is_dir() else "is not a folder"
        raise NowcastError(f"{path} {cause}. {wanted}")
    try:
        stored = json.loads((folder / _INFO).read_bytes())
        kind, version = stored["kind"], int(stored["format_version"])
    except (ValueError, KeyError, TypeError):
        raise _damaged(path, f"{_INFO} cannot be read") from None
    if kind != KIND:
        raise NowcastError(f"{path} holds a {kind!r} model. {wanted}")
    if version > FORMAT_VERSION:
        raise NowcastError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade solar-nowcast."
        )
    try:
        return SiteInfo.model_validate(stored), stored.get("checksum")
    except ValidationError as error:
        raise _damaged(path, f"{_INFO} has no valid {error.errors()[0]['loc'][0]}") from None


def _checksum(info: SiteInfo, content: bytes) -> int:
    """Of the arrays and all that gives them their meaning. The input options may be edited."""
    meaning = [info.model, info.settings, info.cadence, info.horizon_steps, info.columns]
    return zlib.crc32(content, zlib.crc32(json.dumps(meaning, sort_keys=True).encode()))


def _damaged(path: StrPath, cause: str) -> NowcastError:
    return NowcastError(f"{path} is damaged: {cause}. Copy the folder again, or fit the model again.")
