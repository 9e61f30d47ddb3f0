"""What no output replaces, even with ``--overwrite``: a job's inputs, and places that a slip of the hand could name."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import xarray as xr

from nowcast.core.errors import NowcastError
from nowcast.io.files import remote


def input_names(inputs: Iterable[object]) -> Iterator[str]:
    """The paths, globs and URLs among ``inputs``, in lists of them, and in the Datasets that name their source."""
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if isinstance(source, list | tuple):
            yield from input_names(source)
        elif isinstance(source, xr.Dataset):
            yield from input_names([source.encoding.get("source"), source.attrs.get("source")])
        elif isinstance(source, str | os.PathLike):
            yield os.fspath(source)


def input_paths(inputs: Iterable[object]) -> Iterator[Path]:
    """The local files and folders that ``inputs`` name, and that exist."""
    for source in input_names(inputs):
        if not remote.is_url(source):
            name = os.path.expanduser(source.removeprefix("file://"))  # noqa: PTH111
            matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)  # noqa: PTH110, PTH207
            yield from (Path(match).resolve() for match in matches)


def check_replaceable(target: Path, shown: object, inputs: Iterable[object]) -> None:
    if reason := _why_protected(target, list(input_paths(inputs))):
        raise NowcastError(f"{shown} {reason}, so it is never replaced. Choose another --out, such as a new name.")


def _why_protected(target: Path, sources: list[Path]) -> str | None:
    if not (target.is_file() or target.is_dir()):
        return "is not an ordinary file or folder"
    for place, name in ((Path.cwd(), "the working directory"), (Path.home(), "your home folder")):
        if place.resolve().is_relative_to(target):
            return f"is or holds {name}"
    if target.is_mount() or (target / ".git").exists():
        return "is a mount point or a git repository"
    for source in sources:
        if source.is_relative_to(target):
            return "is an input of this job" if source == target else f"holds {source}, an input of this job"
        in_store = any((source / marker).exists() for marker in remote.ZARR_MARKERS)
        if target.is_relative_to(source) and (in_store or ".nc" in target.suffixes):
            return f"is part of {source}, an input of this job"
    return None
