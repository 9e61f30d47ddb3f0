"""Finding a score among the tidy rows, and naming it for a reader."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from nowcast.report.style import model_colours
from nowcast.verify.result import SCORE_COLUMNS, Evaluation

GROUPS = {
    "time_of_day": {"morning": "Morning", "midday": "Midday", "afternoon": "Afternoon"},
    "regime": {"cloudy": "Cloudy", "sunny": "Sunny", "lowvar": "Low variability", "highvar": "High variability"},
    "season": {"MAM": "Mar to May", "JJA": "Jun to Aug", "SON": "Sep to Nov", "DJF": "Dec to Feb"},
    "elevation": {"low": "Low ground", "high": "High ground"},
}
_POWER_NAMES = {"crps": "ncrps", "rmse": "nrmse", "mae": "nmae", "mbe": "nmbe", "mpiw": "pinaw"}
_SHARES = {"picp", "ideal_picp", "pinaw", "crps_skill", "rmse_skill", "days_within_10pct", "median_daily_error"}
_RATIOS = {"spread_skill", "area_spread_skill", "detail"}
_LABELS = {
    "fair_crps": "Fair CRPS",
    "ideal_picp": "Ideal PICP",
    "crps_skill": "CRPS skill",
    "rmse_skill": "RMSE skill",
    "spread_skill": "Spread/skill",
    "area_spread_skill": "Area spread/skill",
    "detail": "Detail",
    "days_within_10pct": "Days within 10 %",
    "median_daily_error": "Median daily error",
    **{name: f"n{name[1:].upper()}" for name in ("ncrps", "nrmse", "nmae", "nmbe")},
}


class Scores:
    """One quantity's scores in the units that are shown: shares and power in per cent.

    Metrics go by their names for irradiance, so ``crps`` finds power's ``ncrps``, and ``mpiw`` its ``pinaw``.
    """

    def __init__(self, evaluation: Evaluation, quantity: str) -> None:
        self.evaluation, self.quantity = evaluation, quantity
        self.colours = model_colours(evaluation.summary["model"])
        rows = evaluation.scores.reindex(columns=list(SCORE_COLUMNS))
        rows = rows[(rows["quantity"] == quantity) & np.isfinite(rows["value"].astype(float))]
        self._stations = rows[rows["by"] == "station"]
        rows = rows[rows["by"] != "station"]
        self._units = dict(zip(rows["metric"], rows["units"], strict=True))
        self._values: dict[tuple[str, str, str], dict[float | None, dict[str, float]]] = {}
        for row in rows.to_dict("records"):
            by_lead = self._values.setdefault((row["metric"], row["by"], row["group"]), {})
            lead = None if pd.isna(row["lead_minutes"]) else float(row["lead_minutes"])
            by_lead.setdefault(lead, {})[row["model"]] = row["value"]
        self.leads = [float(lead) for lead in sorted(rows["lead_minutes"].dropna().unique())]
        self.models = list(self.at("crps"))

    def at(self, metric: str, lead: float | None = None, by: str = "all", group: str = "all") -> dict[str, float]:
        """The score of each model that has one, at a lead time in minutes or over all of them."""
        found = self._values.get((self.name(metric), by, group), {}).get(lead, {})
        return {model: self.factor(metric) * found[model] for model in self.colours if model in found}

    def by_station(self, metric: str) -> pd.DataFrame:
        """A row for each station and a column for each model, over all lead times."""
        rows = self._stations[(self._stations["metric"] == self.name(metric)) & self._stations["lead_minutes"].isna()]
        return self.factor(metric) * rows.pivot_table(index="group", columns="model", values="value", observed=True)

    def groups(self, by: str) -> dict[str, str]:
        """The groups that were scored, with their titles."""
        return {group: title for group, title in GROUPS[by].items() if (self.name("crps"), by, group) in self._values}

    def ranking(self) -> list[str]:
        crps = self.at("crps")
        return sorted(crps, key=crps.__getitem__)

    def ideal_picp(self) -> dict[str, float]:
        """Of the models that have a PICP. Power has the members of irradiance, unless it states its own ideal."""
        ideal = self.at("ideal_picp")
        if not ideal and self.quantity != "irradiance":
            rows = self.evaluation.scores
            rows = rows[(rows["metric"] == "ideal_picp") & (rows["by"] == "all")].dropna(subset="value")
            ideal = dict(zip(rows["model"], 100 * rows["value"], strict=True))
        return {model: ideal[model] for model in self.at("picp") if model in ideal}

    def interval(self, model: str, other: str) -> tuple[float, float, int] | None:
        """The bootstrap's bounds of ``model``'s CRPS minus ``other``'s, and the days behind them."""
        for row in self.evaluation.differences.to_dict("records"):
            pair = (row["model"], row["other"])
            if (row["quantity"], row["metric"]) == (self.quantity, self.name("crps")) and {*pair} == {model, other}:
                low, high = (row["low"], row["high"]) if pair[0] == model else (-row["high"], -row["low"])
                return self.factor("crps") * low, self.factor("crps") * high, int(row["days"])
        return None

    def name(self, metric: str) -> str:
        return _POWER_NAMES.get(metric, metric) if self.quantity == "power" else metric

    def label(self, metric: str) -> str:
        return _LABELS.get(self.name(metric)) or self.name(metric).upper()

    def factor(self, metric: str) -> float:
        return 100 if self.units(metric).startswith("%") else 1

    def units(self, metric: str) -> str:
        if metric in _RATIOS:
            return ""
        if metric in _SHARES:
            return "%"
        if self.quantity == "power":
            return "% of P95"
        units = str(self._units.get(metric, ""))
        return {"W m-2": "W/m²", "1": "clear-sky index"}.get(units, units)

    def axis_label(self, metric: str) -> str:
        return self.label(metric) + (f" ({self.units(metric)})" if self.units(metric) else "")

    def text(self, metric: str, value: float) -> str:
        """A value with its units, for a sentence."""
        units = self.units(metric).replace("clear-sky", "in clear-sky")
        return f"{number(value, decimals([value]))} {units}".strip()


def decimals(values: Iterable[float]) -> int:
    """Enough for three digits of the largest value."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    return min(max(2 - math.floor(math.log10(largest)), 0), 4) if largest else 0


def number(value: float, digits: int) -> str:
    return f"{value:z,.{digits}f}".replace("-", "\N{MINUS SIGN}")


def lead_text(minutes: float) -> str:
    return f"{minutes / 60:g} h" if minutes > 180 and minutes % 60 == 0 else f"{minutes:g} min"
