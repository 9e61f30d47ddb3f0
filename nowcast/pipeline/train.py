"""Training a model into its folder."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from nowcast.core.device import choose_device
from nowcast.core.grid import Grid
from nowcast.core.times import show_time
from nowcast.io.fields import open_fields
from nowcast.io.model_folder import ModelInfo, write_model
from nowcast.io.output import fingerprint, resumable_output
from nowcast.io.presets import read_preset
from nowcast.training.fit import Run
from nowcast.training.recipes import parse_recipe


def train(
    conf: str | os.PathLike[str],
    data: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> Path:
    """Train the model that ``conf``, a YAML file or a preset's name, describes, and return its folder.

    ``data`` is what :func:`nowcast.open_fields` returns or takes, and ``settings`` override the configuration's, section
    by section. ``out`` is ``models/<kind>/<name of conf>`` by default. ``resume`` continues a run that was stopped.
    """
    recipe = parse_recipe(merged(read_preset(conf), settings or {}), str(conf))
    out = out or Path("models", recipe.kind, Path(conf).stem)
    chosen, fields = choose_device(device), open_fields(data)
    job = {"network": recipe.network.model_dump(mode="json"), "kind": recipe.kind, "--data": fingerprint(fields, out)}
    with resumable_output(
        out, job, resume=resume, overwrite=overwrite, keep="checkpoints/*.ckpt", inputs=[data, conf]
    ) as folder:
        torch.manual_seed(seed)
        outcome = recipe.train(fields, Run(folder, recipe.machine, chosen, seed))
        info = ModelInfo(
            kind=recipe.kind,
            settings=recipe.network.model_dump(mode="json"),
            cadence=fields.attrs["cadence"],
            grid_spacing=Grid.of(fields).spacing,
            clear_sky=fields.attrs["clear_sky"],
            training_period=(show_time(outcome.period[0]), show_time(outcome.period[1])),
            training={"configuration": recipe.model_dump(mode="json"), "seed": seed, "parts": outcome.records},
        )
        write_model(folder, info, outcome.weights)
        shutil.rmtree(folder / "checkpoints", ignore_errors=True)
    return Path(out)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in changes.items():
        both_sections = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both_sections else value
    return result
