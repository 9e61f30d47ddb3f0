"""The report's plots as matplotlib figures. The figure numbers are those of Lanzilao and Meyer (2026)."""

from collections.abc import Collection, Sequence

from matplotlib.figure import Figure

from nowcast.core.errors import NowcastError
from nowcast.report.evaluation import curves, maps
from nowcast.report.evaluation.panels import Chart, as_figure
from nowcast.report.evaluation.scores import GROUPS, Scores
from nowcast.verify.result import Evaluation
from nowcast.verify.sums import IN_UNITS

_QUANTITIES = ("irradiance", "power", "fleet")


def plot_scores(
    evaluation: Evaluation,
    metrics: str | Sequence[str] = ("crps", "rmse", "mbe"),
    *,
    quantity: str = "irradiance",
    by: str = "all",
) -> Figure:
    """Scores against lead time, a line for each model (Figs. 10, 12, 13 and 15 to 17).

    ``quantity`` is ``irradiance`` (W/m²), ``power`` (% of each station's P95) or ``fleet`` (kW). With ``by`` as
    ``time_of_day``, ``regime``, ``season`` or ``elevation``, each group has a panel. ``metrics`` are named as in
    ``evaluation.scores``; for power, ``crps`` also finds ``ncrps``, and so on.
    """
    _check("by", by, ["all", *GROUPS])
    scores = _scores(evaluation, quantity)
    return _figure(curves.lead_curves(scores, _metrics(scores, metrics), by), f"such {quantity} scores by {by}")


def plot_error_maps(
    evaluation: Evaluation, metrics: str | Sequence[str] = ("crps", "rmse", "mbe"), *, quantity: str = "irradiance"
) -> Figure:
    """Maps of each model's errors: by pixel for ``irradiance`` (Fig. 9), by station for ``power`` (Fig. 14)."""
    scores = _scores(evaluation, quantity)
    return _figure(maps.error_maps(scores, _metrics(scores, metrics)), f"such maps of {quantity}")


def plot_rank_histograms(evaluation: Evaluation, *, quantity: str = "irradiance") -> Figure:
    """Where the observation falls among each ensemble's members (Fig. 18). Flat is calibrated."""
    return _figure(curves.rank_histograms(_scores(evaluation, quantity)), f"ensemble with ranks of {quantity}")


def plot_diurnal_error(evaluation: Evaluation, *, lead_minutes: float | None = None) -> Figure:
    """The irradiance MAE by init hour (UTC) and season (Fig. 11), by default at the first and last lead time."""
    chart = curves.diurnal_curves(_scores(evaluation, "irradiance"), lead_minutes)
    return _figure(chart, "errors for two or more hours of the day at this lead time")


def plot_daily_errors(evaluation: Evaluation, *, lead_minutes: float | None = None) -> Figure:
    """The error of the fleet's daily energy in per cent, by season (Fig. 19), by default at the first lead time."""
    return _figure(curves.daily_errors(_scores(evaluation, "fleet"), lead_minutes), "daily totals at this lead time")


def _scores(evaluation: Evaluation, quantity: str) -> Scores:
    _check("quantity", quantity, _QUANTITIES)
    scores = Scores(evaluation, quantity)
    if not scores.models:
        needs = (
            "They need forecasts with grids" if quantity == "irradiance" else "Power and fleet need measured production"
        )
        raise NowcastError(f"This evaluation has no {quantity} scores. {needs}.")
    return scores


def _metrics(scores: Scores, metrics: str | Sequence[str]) -> list[str]:
    rows = scores.evaluation.scores
    known = list(rows.loc[rows["quantity"] == scores.quantity, "metric"].unique())
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    for name in names:
        _check("metric", scores.name(name), known)
    plain = {scores.name(name): name for name in IN_UNITS}
    return [plain.get(name, name) for name in names]


def _check(what: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise NowcastError(f"Cannot plot {what}={value!r}. Choose from {', '.join(choices)}.")


def _figure(chart: Chart, needed: str) -> Figure:
    if not chart:
        raise NowcastError(f"Nothing to plot: this evaluation has no {needed}.")
    return as_figure(chart)
