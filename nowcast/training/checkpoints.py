"""Checkpoints: Lightning's while a fit runs, and its result once it has finished."""

import zipfile
from pathlib import Path
from typing import Any

import torch

from nowcast.core.errors import NowcastError, check_version

FORMAT_VERSION = 1


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Empty if there is none."""
    if not path.exists():
        return {}
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not check the sums that it writes.
            intact = archive.testzip() is None
        stored = torch.load(path, map_location="cpu", weights_only=True)
        intact &= "state_dict" in stored
    except Exception:  # Damage shows as almost any error.
        intact = False
    if not intact:
        raise NowcastError(
            f"The checkpoint {path} is damaged. Put back a copy of it, or start over with --overwrite in place of "
            "--resume."
        )
    check_version(path, stored.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
    return stored


def write_finished(path: Path, **contents: Any) -> None:
    draft = path.with_suffix(".draft")
    torch.save({"format_version": FORMAT_VERSION, **contents}, draft)
    draft.replace(path)
