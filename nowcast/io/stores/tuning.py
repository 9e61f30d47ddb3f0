"""A tuning study's folder: ``study.json`` to resume from, and ``trials.csv`` and ``best.yaml`` for its user."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from nowcast.core.errors import NowcastError, check_version
from nowcast.io.files.output import write_whole
from nowcast.io.tables.csv_out import write_csv

FORMAT_VERSION = 1
STUDY = "study.json"


def read_trials(folder: Path, job: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The finished trials, which must be those of the same ``job``."""
    file = folder / STUDY
    if not file.is_file():
        return []
    try:
        stored = json.loads(file.read_bytes())
        check_version(file, stored["format_version"], FORMAT_VERSION)
        begun, trials = dict(stored["job"]), list(stored["trials"])
    except NowcastError:
        raise
    except (ValueError, KeyError, TypeError):
        raise NowcastError(f"{file} is damaged. Start over with --overwrite in place of --resume.") from None
    if changed := [name for name, value in json.loads(json.dumps(job)).items() if begun.get(name) != value]:
        raise NowcastError(f"Cannot resume {folder}: {', '.join(changed)} changed. Undo that, or choose another --out.")
    return trials


def write_trials(folder: Path, job: Mapping[str, Any], trials: list[dict[str, Any]]) -> None:
    study = {"format_version": FORMAT_VERSION, "job": job, "trials": trials}
    write_whole(folder / STUDY, json.dumps(study, indent=1).encode())
    rows = [
        {"trial": number, "validation_loss": trial["validation_loss"], **trial["settings"], "error": trial["error"]}
        for number, trial in enumerate(trials)
    ]
    write_csv(
        pd.DataFrame(rows).map(lambda cell: str(cell) if isinstance(cell, list | dict) else cell), folder / "trials.csv"
    )


def write_best(folder: Path, configuration: Mapping[str, Any], number: int, loss: float) -> None:
    heading = f"# Trial {number}, with a validation loss of {loss:.5g}.\n"
    write_whole(folder / "best.yaml", (heading + yaml.safe_dump(dict(configuration), sort_keys=False)).encode())
