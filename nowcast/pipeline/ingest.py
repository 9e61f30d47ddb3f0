"""Gathering fields into one archive."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nowcast.core.errors import NowcastError
from nowcast.core.executor import Executor, check_workers, open_executor
from nowcast.core.progress import log
from nowcast.io.fields.archive import create_archive, extend_archive, read_recipe
from nowcast.io.fields.dataset import checked_box, open_frames
from nowcast.io.fields.sources import as_list, find_sources
from nowcast.io.output import atomic_output, sole_writer
from nowcast.io.remote import as_given


def ingest(
    sources: Any,
    out: str | os.PathLike[str],
    *,
    append: bool = False,
    overwrite: bool = False,
    variable: str | None = None,
    units: str | None = None,
    label: str | None = None,
    clear_sky: str = "auto",
    dem: str | os.PathLike[str] | None = None,
    bbox: Sequence[float] | None = None,
    coarsen: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Path | str:
    """Write fields to a Zarr archive, chunked for reading single frames and crops, and return its path or URL.

    The archive opens to the same values as its sources. With ``append``, frames that an existing archive lacks are
    added to it, read with the options that it was made with. Frames are written by ``workers`` local processes,
    or by the Dask cluster at ``scheduler``. The other options are those of :func:`open_fields`.
    """
    check_workers(workers, scheduler)
    if append and overwrite:
        raise NowcastError("--append keeps the archive and --overwrite replaces it. Give only one of them.")
    sources, path, box = as_list(sources), as_given(out), checked_box(bbox)
    if append and not isinstance(path, Path):
        raise NowcastError(f"--append needs a local archive, and {out} is a URL. Append to a local one, and copy it.")
    options: dict[str, Any] = {"variable": variable, "units": units, "bbox": box and list(box), "coarsen": coarsen}
    if append and isinstance(path, Path) and path.exists():
        with sole_writer(path.resolve(), out), open_executor(workers, scheduler) as executor:
            count = _append(sources, path, options, label, clear_sky, dem, executor)
        log.info("Frames added to %s: %d", out, count)
        return path
    with atomic_output(out, overwrite=overwrite, inputs=[sources, dem]) as partial:
        frames = open_frames(sources, label=label, clear_sky=clear_sky, dem=dem, **options)
        with open_executor(workers, scheduler) as executor:
            count = create_archive(partial, frames, options | {"coarsen": int(coarsen), "label": label}, executor)
    log.info("Frames written to %s: %d", out, count)
    return path


def _append(
    sources: Any, path: Path, options: dict[str, Any], label: str | None, clear_sky: str, dem: Any, executor: Executor
) -> int:
    recipe, archive = read_recipe(path), open_frames(path)
    made_with = recipe["options"]
    for flag, asked, unset, kept in (
        ("--bbox", options["bbox"], None, made_with["bbox"]),
        ("--coarsen", options["coarsen"], 1, made_with["coarsen"]),
        ("--clear-sky", clear_sky, "auto", archive.clear_sky),
    ):
        if asked not in (unset, kept):
            made = f"without {flag}" if kept is None else f"with {flag} {kept}, not {asked}"
            raise NowcastError(f"{path} was made {made}. Leave out {flag}, or start a new archive.")
    if dem is not None and not np.allclose(open_frames(path, dem=dem).altitude, archive.altitude, rtol=0, atol=0.5):
        raise NowcastError(f"{path} was made with other heights than {dem}. Leave out --dem, or start a new archive.")

    # An archive may lie in the folder that it gathers.
    new = [c for c in find_sources(sources) if Path(c.name).resolve() != path.resolve()]
    if not new:
        return 0
    reading = made_with | {key: options[key] for key in ("variable", "units") if options[key] is not None}
    model = "auto" if archive.clear_sky == "file" else archive.clear_sky
    frames = open_frames(new, label=label or made_with["label"], clear_sky=model, **{k: reading[k] for k in options})
    return extend_archive(path, archive, frames, executor)
