"""Fit a model to one site's measurements, and forecast with it."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from nowcast.core.errors import NowcastError, warn
from nowcast.core.quantiles import Quantiles
from nowcast.core.times import show_duration, show_time
from nowcast.io.files.output import atomic_output
from nowcast.io.files.text import StrPath
from nowcast.io.site import SiteKeywords, SiteSource, given_keywords
from nowcast.io.stores.site import model_files, write_site_model
from nowcast.io.tables.csv_out import write_csv
from nowcast.site.fitted import fit_frame, forecast_frame, in_utc, read_like_fit
from nowcast.site.frame import read_frame
from nowcast.site.methods.registry import load_method
from nowcast.site.model import SiteModel
from nowcast.site.request import Horizons, check_predictors, check_seed, check_training, parse_horizons, parse_quantiles


def fit(
    data: SiteSource,
    model: str = "best",
    *,
    horizons: Horizons,
    out: StrPath | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    **reading: Unpack[SiteKeywords],
) -> SiteModel:
    """Fit the method named ``model`` to a file, Series or DataFrame of measurements, and save it if ``out`` is given.

    ``horizons`` are multiples of the cadence, such as ``"15min,1h"``. ``settings`` are the method's.

    The keywords in ``reading`` say how to read ``data``, as the command's flags do (docs/site-data.md):

    - ``lat``, ``lon``, ``altitude``: degrees north and east, and metres.
    - ``column``, ``units``, ``quantity`` (``ghi`` or ``other``), ``decimal``: the series.
    - ``time_column``, ``timezone``, ``date_order``, ``label`` (``instant``, ``start`` or ``end``): its times.
    - ``clear_column``, ``clear_file`` (McClear), ``clear_sky`` (``solis`` or ``ineichen``): its clear sky.
    - ``predictors``: columns that are known in advance, such as NWP.
    - ``step``, a coarser one to average to, and ``max_zenith``, the low-sun cut, 85 degrees by default.
    """
    options = given_keywords(reading, fit)
    method, leads = load_method(model, settings), parse_horizons(horizons)
    check_seed(seed)
    check_predictors({model: method}, options.get("predictors"))
    inputs = [data, options.get("clear_file")]
    with nullcontext() if out is None else atomic_output(out, overwrite=overwrite, inputs=inputs) as partial:
        frame = read_frame(data, options)
        check_training(frame, leads)
        fitted = fit_frame(model, method, frame, leads, seed)
        if partial is not None:
            write_site_model(partial, fitted.info, fitted.states)
    return SiteModel._of(fitted)


def forecast(
    data: SiteSource,
    model: SiteModel | StrPath,
    *,
    out: StrPath | None = None,
    quantiles: Quantiles | None = None,
    overwrite: bool = False,
    **reading: Unpack[SiteKeywords],
) -> pd.DataFrame:
    """Forecast from the newest observation in ``data``, and write the table as CSV if ``out`` is given.

    There is a row for each of the model's horizons: ``init_time`` and ``valid_time`` (UTC), ``lead_time``, ``model``,
    ``value`` and the quantiles, in the units of the fit. ``data`` is read as the fit's was, but for the keywords of
    :func:`fit` in ``reading``.
    """
    levels, options = parse_quantiles(quantiles), given_keywords(reading, forecast)
    if out is not None and (suffix := Path(out).suffix.lower()) in (".xlsx", ".xls", ".parquet", ".nc", ".json", ".gz"):
        raise NowcastError(f"{out} would hold CSV, not {suffix}. Give --out a name that ends in .csv.")
    fitted = (model if isinstance(model, SiteModel) else SiteModel.load(model))._fitted
    ahead = max(fitted.info.horizon_steps)
    frame = read_like_fit(fitted.info, data, options, ahead=ahead)
    newest = _newest(frame.iloc[:-ahead])
    if fitted.method.uses_predictors:
        _warn_of_missing_predictors(frame, newest, fitted.info.horizon_steps)
    table = forecast_frame(fitted, frame, levels)
    table.insert(0, "init_time", table["valid_time"] - table["lead_time"])
    table = in_utc(table[table["init_time"] == newest].reset_index(drop=True))
    if out is not None:
        own_files = [] if isinstance(model, SiteModel) else model_files(model)
        inputs = [data, own_files, options.get("clear_file") or fitted.info.options.get("clear_file")]
        with atomic_output(out, overwrite=overwrite, inputs=inputs) as partial:
            write_csv(_as_text(table), partial, float_format="%.6g")
    return table


def _newest(past: pd.DataFrame) -> pd.Timestamp:
    """A masked reading is passed over by day. At night it counts, or a sensor's offset would keep us at dusk."""
    return past.index[past["value"].notna() | ~past["day"]][-1]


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
