"""Nowcasters by name."""

from collections.abc import Mapping
from importlib import import_module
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
    if name not in NOWCASTERS:
        raise NowcastError(f"Unknown model {name!r}. Give --model one of {', '.join(NOWCASTERS)}.")
    module, kind = NOWCASTERS[name].split(":")
    return getattr(import_module(f"nowcast.models.{module}"), kind).parse(settings, f"Model {name}")
