"""What a reader of the scores must know: how they were made, what was left out, and what may flatter a model."""

import numpy as np
import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.core.times import show_duration, to_utc
from nowcast.verify.cases import Cases
from nowcast.verify.days import FEWEST_REGIME_DAYS, MIDDAY
from nowcast.verify.leads import span, step_of
from nowcast.verify.tally import Tally

_PERIODS = {"training_period": "{}", "power_training_period": "The power conversion of {}"}


def dropped_table(cases: Cases, tally: Tally) -> pd.DataFrame:
    """Nothing is counted twice: the pixels are those of the init and lead times that remain."""
    rows = [(*key, count) for key, count in (+cases.dropped).items()]
    rows += [("init times", f"no pixel to score ({why})", count) for why, count in tally.empty.items()]
    rows += [("pixels", why, count) for why, count in tally.dropped.items()]
    return pd.DataFrame(sorted(rows), columns=["what", "reason", "count"])


def facts(cases: Cases, tally: Tally, day_groups: pd.DataFrame, reference: str | None) -> dict[str, str]:
    classified = day_groups["mean"].count() >= FEWEST_REGIME_DAYS
    return {
        "Truth": str(cases.truth.attrs["source"]),
        "Period": span(pd.DatetimeIndex(list(tally.scored))),
        "Cases": f"{_count(len(tally.scored), 'init time')} on {_count(len(day_groups), 'day')}",
        "Lead times": span(cases.leads.scored) + (", as hourly means" if cases.hourly else ""),
        "Grid": str(cases.grid),
        "Pixels scored": f"{sum(pixels for pixels, _ in tally.scored.values()):,}, over all init and lead times",
        "Members": ", ".join(f"{name}: {size}" for name, size in cases.sizes.items()),
        "Reference": reference or "none",
        "Elevation split": f"{cases.elevation_split:.0f} m, the pixels' median; high is above it",
        "Time of day": f"By the init time in local solar time; midday is {MIDDAY[0]}:00 to {MIDDAY[1]}:00",
        "Regimes": "Days outside the quartiles of the input index's daily mean and standard deviation"
        if classified
        else f"None: they need the frames at the init times of {FEWEST_REGIME_DAYS} days",
        "PINAW of irradiance": "The 5-95 % interval's mean width over the mean observation",
    }


def cautions(cases: Cases, tally: Tally, *, power: bool) -> list[str]:
    """Sentences on the cases left out other than by choice, and on models scored where they were trained."""
    found = [
        f"{name} has no forecast at {count:,} observed pixels, which are left out for every model."
        for name, count in sorted(tally.gaps.items())
    ]
    scored = pd.DatetimeIndex(list(tally.scored))
    for name, forecast in sorted(cases.forecasts.items()):
        if (total := forecast.sizes["init_time"]) > len(scored) + cases.unasked:
            unasked = "outside the paper's issue times, " if cases.unasked else ""
            found.append(
                f"{name} is scored on {len(scored)} of its {total} init times. The others are {unasked}at night, "
                "unobserved, or missing from another model."
            )
        if (total := forecast.sizes["lead_time"]) > (used := cases.leads.models[name].size):
            which = "make up whole hours in every model" if cases.hourly else "all models have"
            found.append(f"{name} is scored on the {used} of its {total} lead times that {which}.")
        if not cases.hourly and forecast.attrs.get("label") in ("start", "end"):
            step, cadence = show_duration(step_of(forecast)), cases.truth.attrs.get("cadence")
            if cadence not in (step, None):
                found.append(f"{name} holds means over {step}, but the truth has steps of {cadence}. Try --hourly.")
        for attribute in list(_PERIODS)[: 1 + power]:
            if period := forecast.attrs.get(attribute):
                found += _in_training(_PERIODS[attribute].format(name), str(period), scored, cases.leads.truth)
    return found


def _in_training(subject: str, period: str, init_times: pd.DatetimeIndex, steps: np.ndarray) -> list[str]:
    first, _, last = period.partition("/")
    try:
        start, end = to_utc(first), to_utc(last)
    except NowcastError:
        return [f"{subject} may be scored where it was trained: its training period, {period!r}, is not start/end."]
    if len(last.strip()) <= len("2026-01-01"):  # A bare date includes its day.
        end += pd.Timedelta("1D") - pd.Timedelta("1ns")
    valid = init_times.to_numpy()[:, None] + steps.ravel()
    if not (inside := int(((valid >= start) & (valid <= end)).any(axis=1).sum())):
        return []
    return [
        f"{subject} is scored inside its training period ({first} to {last}) in {inside:,} of "
        f"{_count(len(init_times), 'case')}, so its scores may be too good."
    ]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
