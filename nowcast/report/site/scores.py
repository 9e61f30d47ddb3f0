"""A site evaluation as its report shows it: one site's scores, or the mean of several sites' normalised ones."""

from itertools import cycle

import numpy as np
import pandas as pd

from nowcast.report.evaluation.scores import decimals, number
from nowcast.verify.site.scores import SiteEvaluation

_COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#e69f00", "#332288")  # Of the leaders; more could not be told apart.
_REFERENCE_COLOUR = "#d55e00"
GREY = "#c3cbd4"
COVERAGE_TOLERANCE = 3  # Percentage points by which an interval may miss its promise.

_NORMALISED = ("rmse", "mae", "mbe", "crps")
_LABELS = {"nrmse": "nRMSE", "nmae": "nMAE", "nmbe": "nMBE", "ncrps": "nCRPS", "r2": "R²", "mase_paper": "Paper's MASE"}
_FAMILIES = {"picp": "Coverage", "mil": "Length", "interval_score": "Interval score", "msis": "MSIS"}


class Shown:
    """Scores in the units that are shown. With several sites, ``rmse`` finds the mean nRMSE, and so on."""

    def __init__(self, evaluation: SiteEvaluation) -> None:
        self.evaluation, self.several = evaluation, not evaluation.spread.empty
        self.site = evaluation.sites[0]
        self.rows = self.site.scores
        self.gaps = evaluation.differences[evaluation.differences["site"] == self.site.site]
        self.gaps = self.gaps[self.gaps["metric"] == "rmse"]
        if self.several:
            self.rows = evaluation.scores.merge(evaluation.spread[["lead_minutes", "model"]])
            self.gaps = evaluation.between_sites
        self._means = self.rows.groupby(["model", "lead_minutes"]).mean(numeric_only=True)
        errors = self.table("rmse")
        self.leads = list(errors.columns)
        self.models = list((errors / errors.mean()).mean(axis=1).sort_values(kind="stable").index)
        references = {site.reference for site in evaluation.sites}
        self.reference = self.site.reference if len(references) == 1 else None
        winners = [self.ranked(lead).index[0] for lead in self.leads]
        leaders = [model for model in dict.fromkeys([*winners, *self.models]) if model != self.reference]
        drawn = dict(zip(leaders[: max(len(_COLOURS), len(set(winners)))], cycle(_COLOURS)))
        self.drawn = drawn | {model: _REFERENCE_COLOUR for model in self.models if model == self.reference}
        self.colours = {model: self.drawn.get(model, GREY) for model in self.models}
        self.coverages = [name.removeprefix("picp_") for name in self.rows if str(name).startswith("picp_")]
        self.coverage = min(self.coverages, key=lambda coverage: abs(float(coverage) - 80), default="")

    def name(self, metric: str) -> str:
        return f"n{metric}" if self.several and metric in _NORMALISED else metric

    def table(self, metric: str) -> pd.DataFrame:
        """A row for each method that has this score, and a column for each horizon."""
        if self.name(metric) not in self._means:
            return pd.DataFrame()
        return self.factor(metric) * self._means[self.name(metric)].unstack().dropna(how="all")

    def ranked(self, lead: float, metric: str = "rmse") -> pd.Series:
        return self.table(metric).get(lead, pd.Series(dtype=float)).dropna().sort_values(kind="stable")

    def behind(self, lead: float) -> pd.DataFrame:
        """By rank, how far each other method's RMSE lies above the best's: ``difference``, ``low``, ``high``."""
        best, *others = self.ranked(lead).index
        rows = self.gaps[(self.gaps["lead_minutes"] == lead) & (self.gaps["other"] == best)]
        rows = rows.set_index("model").reindex(others)
        return rows.assign(**{name: self.factor("rmse") * rows[name] for name in ("difference", "low", "high")})

    def rivals(self, lead: float) -> list[str]:
        """The methods that are not significantly worse than the best."""
        behind = self.behind(lead)
        return list(behind.index[~(behind["low"] > 0)])

    def label(self, metric: str) -> str:
        family, _, coverage = metric.rpartition("_")
        if family in _FAMILIES:
            return f"{_FAMILIES[family]}, {coverage} % interval"
        return f"{family.upper()} skill" if coverage == "skill" else _LABELS.get(self.name(metric), metric.upper())

    def units(self, metric: str) -> str:
        name = self.name(metric)
        if name.startswith(("n", "picp")) or name.endswith(("skill", "paper")):
            return "%"
        return "" if name.startswith(("r2", "mase", "msis")) else unit_text(self.site.units)

    def factor(self, metric: str) -> float:
        is_share = self.name(metric).startswith(("n", "picp")) or metric.endswith("skill")
        return 100 if is_share else 1

    def digits(self, metric: str) -> int:
        if self.factor(metric) > 1:
            return 1 + (self.name(metric) in ("nrmse", "nmae", "ncrps"))
        values = self.table("rmse" if metric == "mbe" else metric).to_numpy(float)
        return min(decimals([np.nanmin(abs(values))]), 3) if values.size else 0

    def text(self, metric: str, value: float) -> str:
        return f"{number(value, self.digits(metric))} {self.units(metric)}".strip()


def unit_text(units: str) -> str:
    return {"W m-2": "W/m²", "W/m2": "W/m²", "1": ""}.get(units, units)


def horizon_text(minutes: float) -> str:
    return f"{minutes / 60:g} h" if minutes % 60 == 0 else f"{minutes:g} min"
