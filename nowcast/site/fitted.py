"""A method fitted to one site's frame, for some horizons."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.core.times import show_duration, show_time
from nowcast.io.site import SiteSource
from nowcast.io.stores.site import SiteInfo
from nowcast.site.every_stamp import HorizonState, fit_horizon, predict_horizon
from nowcast.site.frame import in_hindsight, read_frame
from nowcast.site.methods.base import Method


@dataclass(frozen=True)
class Fitted:
    info: SiteInfo
    method: Method
    states: list[HorizonState]  # One for each of ``info.horizon_steps``.


def fit_frame(name: str, method: Method, frame: pd.DataFrame, leads: list[pd.Timedelta], seed: int) -> Fitted:
    step, stamps = pd.Timedelta(frame.attrs["step"]), frame["value"].dropna().index
    info = SiteInfo(
        model=name,
        settings=method.model_dump(mode="json"),
        seed=seed,
        cadence=show_duration(step),
        horizon_steps=[lead // step for lead in leads],
        training_period=(show_time(stamps[0]), show_time(stamps[-1])),
        units=frame.attrs["units"],
        non_negative=frame.attrs["non_negative"],
        clear_sky=frame.attrs["clear_source"],
        columns=list(frame.columns),
        options=frame.attrs["options"].model_dump(mode="json"),
    )
    return Fitted(info, method, [fit_horizon(method, frame, steps, seed) for steps in info.horizon_steps])


def read_like_fit(
    info: SiteInfo, data: SiteSource, given: Mapping[str, Any], *, ahead: int = 0, hindsight: bool = False
) -> pd.DataFrame:
    """The frame of ``data``, read with the options of the fit but for those ``given``.

    ``hindsight`` masks a faulty run from its start, and suits only a forecast from the end of ``data``.
    """
    if given.keys() & {"clear_column", "clear_file"}:  # Either replaces the other.
        given = {"clear_column": None, "clear_file": None} | dict(given)
    frame = read_frame(data, info.options | dict(given), ahead=ahead, mark_faults=hindsight)
    frame = in_hindsight(frame) if hindsight else frame
    source, step = frame.attrs["source"], pd.Timedelta(frame.attrs["step"])
    if step != info.step:
        fix = f"Average it with --step {info.cadence}" if not info.step % step else f"Give a {info.cadence} file"
        raise NowcastError(
            f"{source} has a cadence of {show_duration(step)}, but the model was fitted at {info.cadence}. "
            f"{fix}, or fit again."
        )
    if info.units and frame.attrs["units"] and frame.attrs["units"] != info.units:
        raise NowcastError(
            f"{source} is in {frame.attrs['units']}, but the model was fitted in {info.units}. Check --units."
        )
    if "zenith" in frame and "zenith" not in info.columns:  # A place changes ``day`` and ``top`` too.
        raise NowcastError(
            f"The model was fitted without a place, but {source} is read with one, from --lat and --lon, --clear-file "
            "or its own header. Leave that out, or fit again with --lat and --lon."
        )
    if missing := [column.removeprefix("x:") for column in info.columns if column not in frame]:
        raise NowcastError(f"{source} gives no {', '.join(missing)}, which the model was fitted with. Fit it again.")
    return frame[info.columns]


def forecast_frame(fitted: Fitted, frame: pd.DataFrame, levels: Mapping[str, float]) -> pd.DataFrame:
    """The table of :meth:`SiteModel.predict`, with naive stamps."""
    info, tables = fitted.info, []
    for steps, state in zip(info.horizon_steps, fitted.states, strict=True):
        values = predict_horizon(
            fitted.method, state, frame, steps, list(levels.values()), non_negative=info.non_negative
        )
        keys = {"valid_time": frame.index, "lead_time": info.step * steps, "model": info.model}
        tables.append(pd.DataFrame(keys | dict(zip(["value", *levels], values.T, strict=True))))
    return pd.concat(tables, ignore_index=True)


def in_utc(table: pd.DataFrame) -> pd.DataFrame:
    """Stamps that leave the package say that they are UTC."""
    return table.assign(**{name: table[name].dt.tz_localize("UTC") for name in table.select_dtypes("datetime")})
