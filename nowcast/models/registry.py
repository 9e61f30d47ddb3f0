"""Nowcasters by name."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from nowcast.core.errors import NowcastError
from nowcast.models.base import Nowcaster

# Imported on demand: nobody waits for pysteps in order to run persistence.
NOWCASTERS = {
    "solarsteps": "solarsteps:SolarSteps",
    "solarsteps-paper": "solarsteps_paper:SolarStepsPaper",
    "solarsteps-pa": "solarsteps_pa:SolarStepsPA",
    "advection": "baselines:Advection",
    "persistence": "baselines:Persistence",
}


def load_model(name: str, settings: Mapping[str, Any] | None = None) -> Nowcaster:
    """A nowcaster by its name, or from a trained model's folder."""
    if name not in NOWCASTERS:
        from nowcast.models.trained import NETWORKS, TrainedNetwork

        folder = Path(name).expanduser()
        if folder.exists() or Path(f"{folder}.partial").exists():
            return TrainedNetwork(name, settings)
        if name in NETWORKS:
            raise NowcastError(
                f"{name} has to be trained first: run `nowcast train {name}-small --data FIELDS --out DIR`, then give "
                "--model DIR."
            )
        raise NowcastError(
            f"Unknown model {name!r}. Give --model one of {', '.join(NOWCASTERS)}, or a trained model's folder."
        )
    module, kind = NOWCASTERS[name].split(":")
    return getattr(import_module(f"nowcast.models.{module}"), kind).parse(settings, f"Model {name}")
