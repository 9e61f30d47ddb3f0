"""The description of a batch, by which ``--resume`` knows that it is finishing the same job."""

import hashlib
import os
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.errors import NowcastError
from nowcast.io.fields.dataset import FieldOptions
from nowcast.io.files.fingerprint import fields_fingerprint, fingerprint
from nowcast.pipeline.forecast.forecaster import Forecaster
from nowcast.pipeline.forecast.options import ForecastOptions

_FRAMES_SAMPLED = 8


def describe_job(
    forecaster: Forecaster,
    source: Any,
    wanted: list[pd.Timestamp],
    options: ForecastOptions,
    reading: FieldOptions,
    out: str | os.PathLike[str],
    pack: bool,
) -> dict[str, Any]:
    """All that the numbers depend on, which a resumed job must share with the stopped one."""
    fields, nwp = forecaster.fields, options.nwp
    horizons = forecaster.setup.horizons
    return {
        "the release of solar-nowcast": version("solar-nowcast"),
        "the fields": [fields_fingerprint(source, out), _sample_digest(fields, wanted)],
        "the way to read the fields": [
            reading.variable,
            reading.units,  # The other options show in the axes and attributes.
            *(forecaster.attrs[name] for name in ("cadence", "label", "clear_sky", "quantity", "scan_delay")),
        ],
        "the init times": hashlib.sha256(np.array([time.value for time in wanted]).tobytes()).hexdigest(),
        "--model": [
            forecaster.attrs["model"],
            *(model.forecast_attrs() | {"model_folder": ""} for model in forecaster.setup.family),
        ],
        "the model's settings": forecaster.attrs["settings"],
        "--nwp": forecaster.nwp and [fingerprint(getattr(nwp, "source", nwp), out), len(forecaster.nwp.runs)],
        **({"--nwp-means": options.nwp_means} if options.nwp_means else {}),
        **{f"--{name}": fingerprint(getattr(options, name), out) for name in ("stations", "power")},
        **({} if options.readings is None else _describe_readings(options, out)),
        **({} if horizons is None else {"--horizon": fingerprint(horizons["horizon_elevation"].to_pandas(), out)}),
        **({"--columns": str(options.columns)} if options.columns else {}),
        **{f"--{name}": getattr(options, name) for name in ("steps", "members", "seed", "device")},
        "--no-conversion-error": not options.conversion_error,
        **{f"--{name}": sorted(map(str, getattr(options, name) or ())) for name in ("variables", "quantiles")},
        **{f"--{name.replace('_', '-')}": value for name, value in forecaster.setup.area.attrs.items()},
        "--pack": bool(pack),
    }


def _describe_readings(options: ForecastOptions, out: str | os.PathLike[str]) -> dict[str, Any]:
    sources = options.readings if isinstance(options.readings, list | tuple) else [options.readings]
    return {
        "--readings": [fingerprint(source, out) for source in sources],
        "--readings-format": str(options.readings_format),
        "--readings-delay": str(options.delay_of_readings),
    }


def _sample_digest(fields: xr.Dataset, wanted: list[pd.Timestamp]) -> str:
    """The axes and a few frames, for fields that are in memory or remote and so have no file times to compare."""
    digest = hashlib.sha256()
    for name in ("time", "lat", "lon", "altitude"):
        digest.update(fields[name].to_numpy().tobytes())
    positions = fields.indexes["time"].get_indexer(pd.DatetimeIndex(wanted))
    if len(wanted) > 1:
        for position in np.random.default_rng(0).permutation(positions[positions >= 0])[:_FRAMES_SAMPLED]:
            with suppress(NowcastError):  # A damaged frame is reported with the times that it spoils.
                frame = fields[fields.attrs["quantity"]].variable[position]
                digest.update(np.nan_to_num(frame.to_numpy(), nan=-1).tobytes())
    return digest.hexdigest()
