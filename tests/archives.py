"""Small synthetic archives, and networks small enough to train on them in a second."""

import pandas as pd
import torch
import xarray as xr
from safetensors.torch import load_file

from tests.skies import NOON, as_dataset, drifting_clouds

TINY = {
    "crpsnet": {"widths": [12, 12], "member_widths": [8, 8], "region_cells": 4},
    "irradiancenet": {"widths": [4, 4, 4], "kernel": 3, "patch": 2},
}


def archive(days=2, frames=14, shape=(16, 24), first=NOON):
    """``frames`` around noon on each day, under clouds that move one pixel north and two east."""
    skies = (drifting_clouds(frames=frames, shape=shape, seed=day) for day in range(days))
    return xr.concat([as_dataset(sky, first + pd.Timedelta(days=day)) for day, sky in enumerate(skies)], "time")


def tiny(kind, **fit):
    return {
        "network": TINY[kind],
        "samples": {"batch": 2},
        "machine": {"precision": "32-true"},
        "fit": {"steps": 2, "minutes": None, "warmup_steps": 0, **fit},
    }


def assert_trained_alike(one, other):
    """The weights in two folders agree up to rounding.

    On average, since Adam takes a whole step on the few gradients that are nothing but rounding error.
    """
    files = sorted(file.name for file in other.glob("*.safetensors"))
    assert sorted(file.name for file in one.glob("*.safetensors")) == files != []
    for file in files:
        ours, theirs = load_file(one / file), load_file(other / file)
        assert torch.cat([(ours[key] - theirs[key]).flatten() for key in theirs]).abs().mean() < 5e-5, file
