"""Small synthetic archives, and networks small enough to train on them in a second."""

import pandas as pd
import xarray as xr

from tests.skies import NOON, as_dataset, drifting_clouds

TINY = {
    "crpsnet": {"widths": [12, 12], "member_widths": [8, 8]},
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
