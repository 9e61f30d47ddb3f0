"""A method fitted to one site, for some horizons."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.core.quantiles import Quantiles
from nowcast.core.times import show_duration, show_time
from nowcast.io.output import atomic_output
from nowcast.io.site import SiteOptions, SiteSource, read_site
from nowcast.io.site_store import SiteInfo, read_site_model, write_site_model
from nowcast.io.text import StrPath
from nowcast.site.base import Method
from nowcast.site.every_stamp import Fitted, fit_horizon, predict_horizon
from nowcast.site.frame import build_frame
from nowcast.site.registry import load_method
from nowcast.site.request import parse_quantiles


def read_frame(data: SiteSource, options: Mapping[str, Any], *, ahead: int = 0) -> pd.DataFrame:
    """The frame of a file or a pandas object. An option that is None is left to its default."""
    parsed = SiteOptions.parse({key: value for key, value in options.items() if value is not None}, "Input options")
    return build_frame(read_site(data, parsed), parsed, ahead=ahead)


@dataclass(frozen=True, repr=False)
class SiteModel:
    """What :func:`nowcast.site.fit` returns. It remembers how its file was read, and reads later ones alike."""

    _info: SiteInfo
    _method: Method
    _fitted: list[Fitted]

    @property
    def name(self) -> str:
        return self._info.model

    @property
    def horizons(self) -> list[pd.Timedelta]:
        return [self._info.step * steps for steps in self._info.horizon_steps]

    def predict(self, data: SiteSource, *, quantiles: Quantiles | None = None, **options: Any) -> pd.DataFrame:
        """A forecast of every stamp of ``data`` at each horizon, from the values at least that much older.

        The columns are ``valid_time`` (UTC), ``lead_time``, ``model``, ``value`` and the quantiles, in the units of
        the fit. ``options`` replace the input options of the fit.
        """
        levels = parse_quantiles(quantiles)
        return in_utc(forecast_frame(self, read_like_fit(self, data, options), levels))

    def save(self, out: StrPath, *, overwrite: bool = False) -> None:
        """Write the folder that :meth:`load` and ``nowcast site forecast`` read."""
        with atomic_output(out, overwrite=overwrite) as partial:
            write_site_model(partial, self._info, self._fitted)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        info, fitted = read_site_model(path)
        return cls(info, load_method(info.model, info.settings), fitted)

    def __repr__(self) -> str:
        first, last = self._info.training_period
        return f"SiteModel({self.name} for {', '.join(map(show_duration, self.horizons))}, fitted on {first} to {last})"


def fit_frame(name: str, method: Method, frame: pd.DataFrame, leads: list[pd.Timedelta], seed: int) -> SiteModel:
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
        options=SiteOptions.model_validate(frame.attrs["options"]).model_dump(mode="json"),
    )
    return SiteModel(info, method, [fit_horizon(method, frame, steps, seed) for steps in info.horizon_steps])


def read_like_fit(model: SiteModel, data: SiteSource, options: Mapping[str, Any], *, ahead: int = 0) -> pd.DataFrame:
    info = model._info
    given = {key: value for key, value in options.items() if value is not None}
    if given.keys() & {"clear_column", "clear_file"}:  # Either replaces the other.
        given = {"clear_column": None, "clear_file": None} | given
    frame = read_frame(data, info.options | given, ahead=ahead)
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
    if missing := [column.removeprefix("x:") for column in info.columns if column not in frame]:
        raise NowcastError(f"{source} gives no {', '.join(missing)}, which the model was fitted with. Fit it again.")
    return frame[info.columns]


def forecast_frame(model: SiteModel, frame: pd.DataFrame, levels: Mapping[str, float]) -> pd.DataFrame:
    """The table of :meth:`SiteModel.predict`, with naive stamps."""
    info, tables = model._info, []
    for steps, fitted in zip(info.horizon_steps, model._fitted, strict=True):
        values = predict_horizon(
            model._method, fitted, frame, steps, list(levels.values()), non_negative=info.non_negative
        )
        keys = {"valid_time": frame.index, "lead_time": info.step * steps, "model": info.model}
        tables.append(pd.DataFrame(keys | dict(zip(["value", *levels], values.T, strict=True))))
    return pd.concat(tables, ignore_index=True)


def in_utc(table: pd.DataFrame) -> pd.DataFrame:
    """Stamps that leave the package say that they are UTC."""
    return table.assign(**{name: table[name].dt.tz_localize("UTC") for name in table.select_dtypes("datetime")})
