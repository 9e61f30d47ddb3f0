"""Fit a model to one site's measurements, and forecast with it."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from nowcast.core.errors import NowcastError, warn
from nowcast.core.quantiles import Quantiles
from nowcast.core.times import show_duration, show_time
from nowcast.io.csv_out import write_csv
from nowcast.io.output import atomic_output
from nowcast.io.site import SiteSource
from nowcast.io.site_store import write_site_model
from nowcast.io.text import StrPath
from nowcast.site.model import SiteModel, fit_frame, forecast_frame, in_utc, read_frame, read_like_fit
from nowcast.site.registry import load_method
from nowcast.site.request import Horizons, check_seed, check_training, parse_horizons, parse_quantiles


def fit(
    data: SiteSource,
    model: str = "best",
    *,
    horizons: Horizons,
    out: StrPath | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> SiteModel:
    """Fit the method named ``model`` to a file, Series or DataFrame of measurements, and save it if ``out`` is given.

    ``horizons`` are multiples of the cadence, such as ``"15min,1h"``. ``settings`` are the method's. ``options`` say
    how to read ``data``, and are named as the command's flags: ``lat``, ``lon``, ``column``, ``label`` and so on.
    """
    method, leads = load_method(model, settings), parse_horizons(horizons)
    check_seed(seed)
    inputs = [data, options.get("clear_file")]
    with nullcontext() if out is None else atomic_output(out, overwrite=overwrite, inputs=inputs) as partial:
        frame = read_frame(data, options)
        check_training(frame, leads)
        fitted = fit_frame(model, method, frame, leads, seed)
        if partial is not None:
            write_site_model(partial, fitted._info, fitted._fitted)
    return fitted


def forecast(
    data: SiteSource,
    model: SiteModel | StrPath,
    out: StrPath | None = None,
    *,
    quantiles: Quantiles | None = None,
    overwrite: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Forecast from the newest observation in ``data``, and write the table as CSV if ``out`` is given.

    There is a row for each of the model's horizons: ``init_time`` and ``valid_time`` (UTC), ``lead_time``, ``model``,
    ``value`` and the quantiles, in the units of the fit. ``data`` is read as the fit's was, but for ``options``.
    """
    levels = parse_quantiles(quantiles)
    if out is not None and (suffix := Path(out).suffix.lower()) in (".xlsx", ".xls", ".parquet", ".nc", ".json", ".gz"):
        raise NowcastError(f"{out} would hold CSV, not {suffix}. Give --out a name that ends in .csv.")
    fitted = model if isinstance(model, SiteModel) else SiteModel.load(model)
    frame = read_like_fit(fitted, data, options, ahead=max(fitted._info.horizon_steps))
    newest = frame["value"].last_valid_index()
    if newest is None:
        raise NowcastError(f"{frame.attrs['source']} has no usable measurement. Give a file with recent values.")
    _warn_of_missing_predictors(frame, newest, fitted._info.horizon_steps)
    table = forecast_frame(fitted, frame, levels)
    table.insert(0, "init_time", table["valid_time"] - table["lead_time"])
    table = in_utc(table[table["init_time"] == newest].reset_index(drop=True))
    if out is not None:
        own_files = (
            [] if isinstance(model, SiteModel) else [Path(model, n) for n in ("model.json", "state.safetensors")]
        )
        inputs = [data, own_files, options.get("clear_file") or fitted._info.options.get("clear_file")]
        with atomic_output(out, overwrite=overwrite, inputs=inputs) as partial:
            write_csv(_as_text(table), partial, float_format="%.6g")
    return table


def _warn_of_missing_predictors(frame: pd.DataFrame, newest: pd.Timestamp, horizons: list[int]) -> None:
    for steps in horizons:
        row = frame.iloc[frame.index.get_loc(newest) + steps]
        missing = row.index[row.index.str.fullmatch(f"x:[^@]*(@{steps})?") & row.isna()]
        if row["day"] and len(missing):
            names = ", ".join(name.removeprefix("x:").partition("@")[0] for name in missing)
            warn(
                f"{frame.attrs['source']} has no {names} for {show_time(row.name)}, so that forecast goes without. "
                "Give predictors' future values in rows whose measurement is empty."
            )


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    stamps = {name: table[name].map(pd.Timestamp.isoformat) for name in ("init_time", "valid_time")}
    return table.assign(**stamps, lead_time=table["lead_time"].map(show_duration))
