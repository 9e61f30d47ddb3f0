"""Output that appears whole or not at all."""

import glob
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr
from filelock import FileLock, Timeout

from nowcast.core.errors import NowcastError

_ZARR_MARKERS = ("zarr.json", ".zgroup")


@contextmanager
def atomic_output(
    out: str | os.PathLike[str], *, overwrite: bool = False, inputs: Iterable[object] = ()
) -> Iterator[Path]:
    """Yield ``<out>.partial``, where the caller makes a file or a folder that becomes ``out`` on success.

    On failure it is removed, and an earlier ``out`` stays as it was. ``inputs`` are what the job reads, which is never
    replaced: paths, globs, Datasets that name their source, or lists of them. Anything else is passed over.
    """
    target = _local_path(out)
    sources = list(_input_paths(inputs))
    _check_free(target, out, overwrite, sources)
    partial = target.with_name(f"{target.name}.partial")
    with _parents_of(target, out), sole_writer(target, out):
        if partial.exists():
            _check_replaceable(partial, partial, sources)
        _remove(partial)  # Left by a writer that died: a live one would hold the lock.
        try:
            yield partial
            _check_free(target, out, overwrite, sources)  # Someone may have made it while the job ran.
            _publish(partial, target)
        finally:
            _remove(partial)


def _local_path(out: str | os.PathLike[str]) -> Path:
    if "://" in str(out):
        raise NowcastError(f"Cannot write to {out}: output goes to a local path. Give --out one, and copy it after.")
    if not str(out).strip():
        raise NowcastError("The output path is empty. Give --out a name.")
    return Path(out).expanduser().resolve()


def _input_paths(inputs: Iterable[object]) -> Iterator[Path]:
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if isinstance(source, list | tuple):
            yield from _input_paths(source)
        elif isinstance(source, xr.Dataset):
            yield from _input_paths([source.encoding.get("source"), source.attrs.get("source")])
        elif isinstance(source, str | os.PathLike):
            name = os.path.expanduser(os.fspath(source).removeprefix("file://"))  # noqa: PTH111
            matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)  # noqa: PTH110, PTH207
            yield from (Path(match).resolve() for match in matches)


def _check_free(target: Path, shown: object, overwrite: bool, sources: list[Path]) -> None:
    if target.exists():
        _check_replaceable(target, shown, sources)
        if not overwrite:
            raise NowcastError(f"{shown} already exists. Pass --overwrite to replace it, or choose another --out.")


def _check_replaceable(target: Path, shown: object, sources: list[Path]) -> None:
    if reason := _why_protected(target, sources):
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
        in_store = any((source / marker).exists() for marker in _ZARR_MARKERS)
        if target.is_relative_to(source) and (in_store or ".nc" in target.suffixes):
            return f"is part of {source}, an input of this job"
    return None


@contextmanager
def _parents_of(target: Path, shown: object) -> Iterator[None]:
    """Make the missing parents, and take them away again if nothing was put there."""
    missing = [parent for parent in target.parents if not parent.exists()]
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "a file is in the way" if isinstance(error, FileExistsError | NotADirectoryError) else error.strerror
        raise NowcastError(f"Cannot make the folder for {shown}: {cause}. Choose another --out.") from None
    try:
        yield
    finally:
        for parent in missing:
            with suppress(OSError):
                parent.rmdir()


@contextmanager
def sole_writer(target: Path, shown: object) -> Iterator[None]:
    """Hold a lock of the operating system's, which it frees when its holder dies."""
    path = target.with_name(f"{target.name}.partial.lock")
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise NowcastError(f"Another job is writing {shown}. Wait for it to end, or choose another --out.") from None
    except OSError as error:
        raise NowcastError(f"Cannot write {shown}: {error.strerror}. Choose another --out.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


def _publish(partial: Path, target: Path) -> None:
    if not target.exists() or (target.is_file() and partial.is_file()):
        partial.replace(target)
        return
    # A folder cannot be swapped in one step, so the old one steps aside until the new one is in place.
    aside = Path(tempfile.mkdtemp(prefix=f"{target.name}.old-", dir=target.parent))
    try:
        target.rename(aside / target.name)
        partial.rename(target)
    finally:
        if not target.exists():
            (aside / target.name).rename(target)
        shutil.rmtree(aside, ignore_errors=True)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
