"""A case for the viewer, made of noise."""

import numpy as np
import pandas as pd
import xarray as xr


def synthetic_case(models, side=12, leads=4, count=5):
    random = np.random.default_rng(0)
    sizes = {"model": len(models), "lead_time": leads, "lat": side, "lon": side, "station": count, "level": 3}

    def noise(top, *dims):
        return dims, top * random.random([sizes[dim] for dim in dims], dtype=np.float32)

    stations = pd.DataFrame(
        {"latitude": random.uniform(46, 48, count), "longitude": random.uniform(6, 10, count)},
        index=[f"s{number}" for number in range(count)],
    )
    dims, fleet = noise(9000, "model", "lead_time", "level")
    case = xr.Dataset(
        {
            "observed": noise(900, "lead_time", "lat", "lon"),
            "mean": noise(900, "model", "lead_time", "lat", "lon"),
            "member": noise(900, "model", "lead_time", "lat", "lon"),
            "observed_power": noise(1, "lead_time", "station"),
            "power": noise(1, "model", "lead_time", "station"),
            "observed_fleet": noise(9000, "lead_time"),
            "fleet": (dims, np.sort(fleet)),
        },
        {
            "model": models,
            "lead_time": pd.to_timedelta(15 * np.arange(1, leads + 1), unit="min"),
            "lat": np.linspace(46, 48, side),
            "lon": np.linspace(6, 10, side),
            "station": stations.index.to_numpy(),
            "level": [0.05, 0.5, 0.95],
        },
        {"init_time": "2024-06-01T10:00", "units": "W m-2"},
    )
    return case, stations
