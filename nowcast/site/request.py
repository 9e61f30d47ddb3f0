"""Checks of what a user asks for, and of whether the series can give it."""

from collections.abc import Iterable, Mapping
from datetime import timedelta

import numpy as np
import pandas as pd

from nowcast.core.errors import NowcastError, warn
from nowcast.core.quantiles import Quantiles, listed, name_quantiles
from nowcast.core.times import show_duration, to_duration
from nowcast.site.methods.base import Method

QUANTILES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)

Horizons = str | timedelta | Iterable[str | timedelta]

_DAY = pd.Timedelta("1D")
_FEWEST_DAYS = 30


def parse_horizons(horizons: Horizons) -> list[pd.Timedelta]:
    if not (leads := sorted({to_duration(item) for item in listed(horizons)})):
        raise NowcastError("No horizon was given. Give --horizons a list such as 15min,1h.")
    return leads


def parse_quantiles(quantiles: Quantiles | None) -> dict[str, float]:
    """The levels by column name; a site's usual ones by default."""
    return name_quantiles(QUANTILES if quantiles is None else quantiles, ends=False)


def check_training(frame: pd.DataFrame, leads: list[pd.Timedelta], *, period: str = "") -> None:
    """Refuse a history that no method can learn from. ``period`` says which part of the file ``frame`` is."""
    source, step = frame.attrs["source"], pd.Timedelta(frame.attrs["step"])
    for lead in leads:
        if lead % step:
            raise NowcastError(
                f"{source} has a cadence of {show_duration(step)}, and the horizon {show_duration(lead)} is no "
                f"multiple of it. Give --horizons multiples, such as {show_duration(step * (lead // step + 1))}."
            )
    values = frame["value"][frame["day"]].dropna()
    stamps = frame["value"].dropna().index
    days = 0 if values.empty else int(((stamps - stamps[0]) // _DAY).nunique() * max(1, step / _DAY))
    if days < _FEWEST_DAYS:
        fix = "Give a longer file, or a later --test-from." if period else "Give a longer file."
        raise NowcastError(
            f"{source} has {days} day{'s' * (days != 1)} of history{period}, and a fit needs {_FEWEST_DAYS}. {fix}"
        )
    if np.ptp(values) <= 1e-9 * values.abs().max():
        raise NowcastError(
            f"{source} is constant{period}: every value is {values.iloc[0]:g}, so there is nothing to learn. "
            "Check the sensor, or choose another --column."
        )
    span = stamps[-1] - stamps[0] + step
    if leads[-1] > span / 3:
        raise NowcastError(
            f"The horizon {show_duration(leads[-1])} is over a third of the history of {source}{period}. "
            "Give shorter --horizons, or a longer file."
        )
    if span <= 364 * _DAY or days < 300:
        warn(f"{source} has {days} days of history{period}, under a year. Expect larger errors in unseen seasons.")


def check_predictors(methods: Mapping[str, Method], predictors: object) -> None:
    if listed(() if predictors is None else predictors) and not any(m.uses_predictors for m in methods.values()):
        warn(f"--predictors has no effect on {', '.join(methods)}. Choose best, which uses them.")


def check_seed(seed: int) -> None:
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**31):
        raise NowcastError(f"--seed {seed!r} is not a whole number from 0 to {2**31 - 1}. Give one that is.")
