"""Telling whether a job's inputs are those that it had when it was stopped."""

import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd
import xarray as xr

from nowcast.io.fields.sources import find_sources
from nowcast.io.files import remote
from nowcast.io.files.output import local_path
from nowcast.io.files.protected import input_names, input_paths

_LOGS = (".out", ".err", ".log")  # Of nohup and Slurm, which grow beside the inputs while a job runs.


def fingerprint(
    source: object, out: str | os.PathLike[str], read_in: Callable[[Path], Iterable[Path]] = lambda folder: [folder]
) -> str:
    """A digest that changes with an input: a table's values, or the names, sizes and times of files outside ``out``.

    ``read_in`` gives the parts of a folder that count.
    """
    digest = hashlib.sha256()
    if isinstance(source, pd.DataFrame):
        digest.update(repr(list(source.columns)).encode())
        digest.update(pd.util.hash_pandas_object(source).to_numpy().tobytes())
    elif isinstance(source, xr.Dataset | xr.DataArray):
        for index in source.indexes.values():
            digest.update(pd.util.hash_pandas_object(index).to_numpy().tobytes())
    for url in filter(remote.is_url, input_names([source])):
        digest.update(remote.revision(url).encode())
    target = local_path(out)
    own = [target.with_name(target.name + ending) for ending in ("", ".partial", ".partial.lock")]
    for path in sorted(input_paths([source])):
        files = [file for part in read_in(path) for file in _files(part)] if path.is_dir() else [path]
        for file in files:
            if file.is_file() and not any(map(file.is_relative_to, own)):
                status = file.stat()
                digest.update(repr((file.name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def fields_fingerprint(source: object, out: str | os.PathLike[str]) -> str:
    """As :func:`fingerprint`, of just the files and stores that are read as fields, behind links too."""
    return fingerprint(source, out, lambda folder: [Path(found.name) for found in find_sources(folder)])


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return [file for file in sorted(path.rglob("*")) if file.suffix not in _LOGS and file.name != ".DS_Store"]
