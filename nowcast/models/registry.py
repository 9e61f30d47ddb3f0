"""Nowcasters by name."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from nowcast.core.errors import NowcastError, warn
from nowcast.models.base import Nowcaster

# Imported on demand: nobody waits for pysteps in order to run persistence.
NOWCASTERS = {
    "solarsteps": "solarsteps:SolarSteps",
    "solarsteps-paper": "published.solarsteps_paper:SolarStepsPaper",
    "solarsteps-pa": "published.solarsteps_pa:SolarStepsPA",
    "advection": "baselines:Advection",
    "persistence": "baselines:Persistence",
    "ifs-ens": "nwp.ifs_ens:IfsEns",
    "blend": "blending.blend:Blend",
}

# Trained models by the kind that their folder names. Any other kind is a network.
_FOLDERS = {
    "corrector": "nwp.corrector:CorrectedEns",
    "calibration": "blending.calibration:Calibrated",
    "blend": "blending.blend:LearnedBlend",
}


def load_model(name: str, settings: Mapping[str, Any] | None = None) -> Nowcaster:
    """A nowcaster by its name, or from a trained model's folder."""
    if name not in NOWCASTERS:
        from nowcast.io.files.remote import is_url
        from nowcast.io.stores.models import read_info
        from nowcast.models.trained import NETWORKS

        folder = Path(name).expanduser()
        if is_url(name) or folder.exists() or Path(f"{folder}.partial").exists():
            return _import(_FOLDERS.get(read_info(name).kind, "trained:TrainedNetwork"))(name, settings)
        if name in NETWORKS:
            raise NowcastError(
                f"{name} has to be trained first: run `nowcast train {name}-small --data FIELDS --out DIR`, then give "
                "--model DIR."
            )
        raise NowcastError(
            f"Unknown model {name!r}. Give --model one of {', '.join(NOWCASTERS)}, or a trained model's folder."
        )
    if Path(name, "model.json").is_file():
        warn(f"{name} is taken as the built-in model. For the trained one in the folder here, give --model ./{name}.")
    return _import(NOWCASTERS[name]).parse(settings, f"Model {name}")


def _import(address: str) -> Any:
    module, kind = address.split(":")
    return getattr(import_module(f"nowcast.models.{module}"), kind)
