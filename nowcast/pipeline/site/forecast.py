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
from nowcast.site.frame import in_hindsight, read_frame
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
    """Fit a method to one site's measurements.

    Args:
        data: A file, Series or DataFrame with at least 30 days of measurements.
        model: The method's name, such as ``best``, ``cliper`` or ``artu``.
        horizons: Multiples of the cadence, such as ``"15min,1h"``. Each gets a fit of its own.
        out: A folder to save the model in.
        seed: The same seed gives the same fit.
        settings: The method's settings, by name.
        overwrite: Replace ``out`` if it exists.
        **reading: How to read ``data``: the keywords below, which win over what a file says.

    Keyword Args:
        lat (float): Degrees north.
        lon (float): Degrees east.
        altitude (float): Metres above sea level; by default from pvlib's map.
        column (str): The column of the series.
        units (str): Its units, such as ``W/m2``, ``J/cm2`` or ``kWh``. Irradiance becomes W m-2, and power kW.
        quantity (str): ``ghi``, or ``other`` for a series without a clear sky.
        decimal (str): ``point`` or ``comma``.
        time_column (str): The column of times.
        timezone (str): The zone of times without an offset, such as ``Europe/Zurich``.
        date_order (str): ``dmy`` or ``mdy``.
        label (str): What a stamp marks: ``instant``, or the ``start`` or ``end`` of its interval.
        clear_column (str): A column of clear-sky values.
        clear_file (str): A CAMS McClear file, in its place.
        clear_sky (str): The clear-sky model otherwise: ``solis`` or ``ineichen``.
        predictors (list[str]): Columns that are known in advance, such as NWP.
        step (str): A coarser step to average to, such as ``"1h"``.
        max_zenith (float): The zenith angle beyond which the sun is too low to fit or score; 85 degrees by default.

    Returns:
        The fitted :class:`nowcast.site.SiteModel`.

    Example:
        ```python
        ghi = nowcast.synthetic_fields(days=40, cadence="1h", shape=(2, 2))["ghi"][:, 0, 0].to_series()
        model = nowcast.site.fit(ghi, "cliper", horizons="1h,2h", lat=48, lon=2)
        ```
    """
    options = given_keywords(reading, fit)
    method, leads = load_method(model, settings), parse_horizons(horizons)
    check_seed(seed)
    check_predictors({model: method}, options.get("predictors"))
    inputs = [data, options.get("clear_file")]
    with nullcontext() if out is None else atomic_output(out, overwrite=overwrite, inputs=inputs) as partial:
        frame = in_hindsight(read_frame(data, options, mark_faults=True))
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
    """Forecast from a site's newest observation, passing over those of a dead or frozen pyranometer.

    Args:
        data: A file, Series or DataFrame of recent measurements.
        model: A :class:`nowcast.site.SiteModel`, or its folder.
        out: A CSV file to write the table to.
        quantiles: Levels between 0 and 1; by default 0.05, the tenths and 0.95.
        overwrite: Replace ``out`` if it exists.
        **reading: The keywords of :func:`nowcast.site.fit`, where ``data`` is to be read otherwise than in the fit.

    Returns:
        A row for each of the model's horizons: ``init_time`` and ``valid_time`` (UTC), ``lead_time``, ``model``,
        ``value`` and the quantiles, in the units of the fit.

    Example:
        ```python
        ghi = nowcast.synthetic_fields(days=40, cadence="1h", shape=(2, 2))["ghi"][:, 0, 0].to_series()
        model = nowcast.site.fit(ghi, "cliper", horizons="1h,2h", lat=48, lon=2)
        nowcast.site.forecast(ghi[:"2026-07-30T10:00"], model, quantiles=[0.1, 0.9])
        ```
    """
    levels, options = parse_quantiles(quantiles), given_keywords(reading, forecast)
    if out is not None and (suffix := Path(out).suffix.lower()) in (".xlsx", ".xls", ".parquet", ".nc", ".json", ".gz"):
        raise NowcastError(f"{out} would hold CSV, not {suffix}. Give --out a name that ends in .csv.")
    fitted = (model if isinstance(model, SiteModel) else SiteModel.load(model))._fitted
    ahead = max(fitted.info.horizon_steps)
    frame = read_like_fit(fitted.info, data, options, ahead=ahead, hindsight=True)
    newest = _newest(frame.iloc[:-ahead])
    if newest < frame.index[-ahead - 1]:
        warn(f"{frame.attrs['source']} ends in faulty readings, so the forecast starts from {show_time(newest)}.")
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
