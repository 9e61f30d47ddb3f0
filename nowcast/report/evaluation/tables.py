"""The report's tables, as text ready for the page: the ranking, and Tables 1 to 4 of Lanzilao and Meyer (2026)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from nowcast.report.evaluation.scores import GROUPS, Scores, decimals, lead_text, number
from nowcast.report.evaluation.verdict import leaders

_RATIOS = ("spread_skill", "area_spread_skill", "detail")


@dataclass(frozen=True)
class Column:
    title: str
    cells: dict[str, str]  # By model.
    best: list[str]


@dataclass(frozen=True)
class Block:
    """Columns under one heading."""

    title: str
    units: str
    columns: list[Column]


def ranking(scores: Scores) -> list[dict[str, Any]]:
    """The models by CRPS. Those that tie share a place."""
    crps = scores.at("crps")
    digits, worst = decimals(crps.values()), max(crps.values(), default=0)
    return [
        {
            "place": 1 + sum(model not in leaders({model: crps[model], other: crps[other]}) for other in crps),
            "model": model,
            "value": number(crps[model], digits),
            "length": 100 * crps[model] / worst if worst else 0,
        }
        for model in scores.ranking()
    ]


def overview(scores: Scores, metrics: tuple[str, ...], lead: float | None = None) -> list[Block]:
    blocks = (_block(scores, metric, {"": lead}) for metric in metrics)
    return [block for block in blocks if block.columns]


def by_lead(scores: Scores, *metrics: str) -> list[Block]:
    """Tables 1 and 3: each score at the first and the last lead time, and over all."""
    leads: dict[str, float | None] = {**_ends(scores), "All": None}
    blocks = (_block(scores, metric, leads) for metric in metrics)
    return [block for block in blocks if block.columns] if len(scores.leads) > 1 else []


def by_condition(scores: Scores, *breakdowns: str) -> list[Block]:
    """Tables 2 and 4: the CRPS of each group at the first and the last lead time."""
    blocks = (
        _block(scores, "crps", _ends(scores), by, group)
        for by in breakdowns
        if by in ("time_of_day", "regime") or len(scores.groups(by)) > 1
        for group in scores.groups(by)
    )
    return [block for block in blocks if block.columns]


def differences(scores: Scores) -> list[dict[str, str]]:
    """For each pair, how far the better model's CRPS lies below the other's, and whether that is sure."""
    crps, rows = scores.at("crps"), []
    digits = decimals(crps.values()) + 1
    for model, other in combinations(scores.ranking(), 2):
        low, high, _ = scores.interval(other, model) or (math.nan, math.nan, 0)
        if not math.isnan(low):
            rows.append(
                {
                    "model": model,
                    "other": other,
                    "gap": number(crps[other] - crps[model], digits),
                    "interval": f"{number(low, digits)} to {number(high, digits)}",
                    "sure": "yes" if low > 0 else "no",
                }
            )
    return rows


def _ends(scores: Scores) -> dict[str, float | None]:
    return {lead_text(lead): lead for lead in scores.leads[:1] + scores.leads[-1:]}


def _block(scores: Scores, metric: str, leads: dict[str, float | None], by: str = "all", group: str = "all") -> Block:
    found = {title: values for title, lead in leads.items() if (values := scores.at(metric, lead, by, group))}
    digits = decimals(value for values in found.values() for value in values.values())
    if metric in _RATIOS:
        digits = 2
    elif scores.units(metric) == "%":
        digits = 1
    elif metric in ("crps", "fair_crps", "rmse", "mae", "mbe", "mpiw"):
        digits = decimals([min(scores.at("crps").values(), default=0)])  # Errors share units, and so their decimals.
    shortfall = _shortfall(scores, metric)
    columns = []
    for title, values in found.items():
        best = leaders({model: shortfall(model, value) for model, value in values.items()}) if shortfall else []
        cells = {model: number(value, digits) for model, value in values.items()}
        columns.append(Column(title, cells, best if len(best) < len(values) else []))
    if by != "all":
        return Block(GROUPS[by][group], "", columns)
    return Block(scores.label(metric), scores.units(metric), columns)


def _shortfall(scores: Scores, metric: str) -> Callable[[str, float], float] | None:
    """How far a model's value is from perfect. None where no value is best: a narrow interval may just be wrong."""
    if metric in ("mpiw", "ideal_picp"):
        return None
    if metric == "picp":
        ideal = scores.ideal_picp()
        return lambda model, value: abs(value - ideal.get(model, 90))
    perfect = 1 if metric in _RATIOS else 100 if metric in ("crps_skill", "rmse_skill", "days_within_10pct") else 0
    return lambda _, value: abs(value - perfect)
