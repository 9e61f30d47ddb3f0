"""Training a model into its folder."""

import os
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from nowcast.core.device import choose_device
from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid
from nowcast.core.times import show_time
from nowcast.io.fields import open_fields
from nowcast.io.model_folder import ModelInfo, read_info, write_model
from nowcast.io.output import fingerprint, resumable_output
from nowcast.io.presets import read_preset
from nowcast.io.text import StrPath
from nowcast.training.fit import Run
from nowcast.training.launch import on_first, processes, run_everywhere
from nowcast.training.recipes import Outcome, check_nwp, parse_recipe
from nowcast.training.stopping import stoppable

_FRAMES_COMPARED = 12


def train(
    conf: str | os.PathLike[str],
    data: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    nwp: Any = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> Path:
    """Train the model that ``conf``, a YAML file or a preset's name, describes, and return its folder.

    ``data`` is what :func:`nowcast.open_fields` returns or takes, and ``settings`` override the configuration's,
    key by key. ``out`` is ``models/<kind>/<name of conf>`` by default. ``resume`` continues a run that was stopped.
    ``nwp`` holds the past runs of a weather model, from which a corrector learns.
    """
    recipe = parse_recipe(merged(read_preset(conf), settings or {}), str(conf))
    check_nwp(recipe, nwp, str(conf))
    if not 0 <= seed < 2**63:
        raise NowcastError(f"The seed {seed} is out of range. Give --seed a whole number from 0 to 2**63 - 1.")
    out = Path("models", recipe.kind, Path(conf).stem) if out is None else out
    chosen, fields = choose_device(device), open_fields(data)
    sources = data.encoding.get("source") if isinstance(data, xr.Dataset) else data
    inputs = [sources, fields, nwp, conf, getattr(recipe, "reuse", None)]
    output = {"resume": resume, "overwrite": overwrite, "inputs": inputs}
    run_everywhere(partial(_train_process, recipe, fields, nwp, out, output, seed), recipe.machine, chosen)
    return Path(out)


def _train_process(
    recipe: Any, fields: xr.Dataset, nwp: Any, out: StrPath, output: dict[str, Any], seed: int, device: torch.device
) -> None:
    """Every process trains; the first alone holds the lock and writes."""
    with ExitStack() as stack:

        def begin() -> Path:
            job = _job(recipe, fields, nwp, out)
            return stack.enter_context(resumable_output(out, job, keep="checkpoints/*.ckpt", **output))

        def publish() -> None:
            write_model(folder, _describe(recipe, fields, outcome, seed), outcome.weights)
            stack.close()
            shutil.rmtree(Path(out).expanduser() / "checkpoints", ignore_errors=True)

        folder = on_first(begin)
        with stoppable(folder):
            torch.manual_seed(seed)
            run = Run(folder, recipe.machine, device, seed)
            outcome = recipe.train(fields, run) if nwp is None else recipe.train(fields, run, nwp)
        if processes() > 1:
            torch.distributed.barrier()  # Another process may still be reading a checkpoint.
        on_first(publish)


def _job(recipe: Any, fields: xr.Dataset, nwp: Any, out: StrPath) -> dict[str, Any]:
    """What a resumed run must share with its beginning, for its weights to fit and its losses to compare."""
    values = recipe.model_dump(mode="json")
    job = {section: values.get(section) for section in ("kind", "network", "loss")}
    for key in ("crop", "most_missing", "validation_windows"):
        job[f"samples.{key}"] = values["samples"].get(key)
    if nwp is not None:
        job |= {f"samples.{key}": values["samples"][key] for key in ("nwp", "hours_ahead")}
        job["--nwp"] = fingerprint(nwp, out)
    if values.get("reuse"):  # The folder may move, but its weights may not change.
        job["reuse"] = read_info(values["reuse"]).checksums
    # The same files read with other flags, or fields held in memory, differ only in their values.
    index = fields["clearsky_index"].variable
    frames = np.linspace(0, len(index) - 1, _FRAMES_COMPARED).astype(int)
    sums = [f"{np.nansum(index[frame].to_numpy(), dtype=float):.4g}" for frame in frames]
    return job | {"--data": [fingerprint(fields, out), fields.attrs["clear_sky"], fields.attrs["label"], *sums]}


def _describe(recipe: Any, fields: xr.Dataset, outcome: Outcome, seed: int) -> ModelInfo:
    return ModelInfo(
        kind=recipe.kind,
        settings=recipe.network.model_dump(mode="json"),
        cadence=fields.attrs["cadence"],
        grid_spacing=(outcome.grid or Grid.of(fields)).spacing,
        clear_sky=fields.attrs["clear_sky"],
        training_period=(show_time(outcome.period[0]), show_time(outcome.period[1])),
        training={"configuration": recipe.model_dump(mode="json"), "seed": seed, "parts": outcome.records},
    )


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in changes.items():
        both_sections = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both_sections else value
    return result
