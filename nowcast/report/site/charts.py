"""The charts of the site report. The leading methods and the reference have colours; the rest are grey."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nowcast.report.charts import clock_axis
from nowcast.report.evaluation.panels import Chart, Panel, Row, line_styles
from nowcast.report.site.scores import COVERAGE_TOLERANCE, GREY, Shown, horizon_text, unit_text
from nowcast.report.style import INK, MUTED
from nowcast.verify.site.metrics import central_intervals, quantile_levels

_MOST_BANDS = 3


def horizon_curves(shown: Shown, metrics: Sequence[str]) -> Chart:
    metrics = [metric for metric in metrics if len(shown.leads) > 1 and not shown.table(metric).empty]
    return _chart(shown, [Panel(shown.label(metric), partial(_draw_curves, shown, metric)) for metric in metrics])


def coverage_curves(shown: Shown) -> Chart:
    """Coverage against its promise, then the main interval and the CRPS by horizon."""
    if not shown.coverages:
        return Chart([])
    by_horizon = horizon_curves(shown, (f"picp_{shown.coverage}", "crps")).rows[0].panels
    return _chart(shown, [Panel("Coverage, all horizons", partial(_draw_reliability, shown)), *by_horizon])


def example_days(shown: Shown) -> Chart:
    """The best method's fans at the first and the last horizon."""
    examples, rows = shown.site.examples, []
    for lead in _ends(shown):
        model = shown.ranked(lead).index[0]
        own = examples[(examples["model"] == model) & (examples["lead_time"] / pd.Timedelta(minutes=1) == lead)]
        panels = [
            Panel(
                f"{kind.capitalize()}: {pd.Timestamp(day['date'].iloc[0], unit='D'):%d %b %Y}",
                partial(_draw_day, day.sort_values("valid_time"), shown.colours[model], unit_text(shown.site.units)),
            )
            for kind in ("steady", "typical", "changeable")
            if len(day := own[own["kind"] == kind])
        ]
        rows.append(Row(panels, label=f"{model}, {horizon_text(lead)} ahead"))
    return Chart(rows)


def skill_by_variability(shown: Shown) -> Chart:
    rows = shown.rows.dropna(subset=["variability", "rmse_skill"])
    panels = [
        Panel(f"{horizon_text(lead)} ahead", partial(_draw_variability, shown, rows[rows["lead_minutes"] == lead]))
        for lead in dict.fromkeys([shown.leads[0], shown.leads[len(shown.leads) // 2], shown.leads[-1]])
    ]
    return _chart(shown, panels if rows["site"].nunique() > 1 and shown.reference else [])


def fan_intervals(columns: pd.Index) -> dict[float, tuple[str, str]]:
    """The columns that bound each band of a fan, by coverage in per cent."""
    levels = quantile_levels(columns)
    names, intervals = list(levels), list(central_intervals(levels.values()).items())
    chosen = np.linspace(0, len(intervals) - 1, min(len(intervals), _MOST_BANDS)).round().astype(int)
    return {coverage: (names[low], names[high]) for coverage, (low, high) in (intervals[at] for at in chosen)}


def _ends(shown: Shown) -> list[float]:
    return sorted({shown.leads[0], shown.leads[-1]})


def _chart(shown: Shown, panels: Sequence[Panel]) -> Chart:
    others = len(shown.models) - len(shown.drawn)
    rest = {f"{others} other{'s' * (others > 1)}": {"color": GREY, "marker": ""}} if others else {}
    return Chart([Row(panels)], line_styles(shown.drawn) | rest)


def _draw_lines(axes: Axes, shown: Shown, table: pd.DataFrame) -> None:
    """The coloured methods set the scale, so that one poor method does not flatten the rest."""
    for model, style in reversed(line_styles(shown.drawn).items()):
        if model in table.index:
            axes.plot(table.loc[model].dropna(), **style, zorder=3)
    axes.margins(y=0.15)
    axes.set_ylim(axes.get_ylim())
    for _, values in table.drop(index=list(shown.drawn), errors="ignore").iterrows():
        axes.plot(values.dropna(), color=GREY, linewidth=0.8, marker="." if len(values) == 1 else "")


def _draw_curves(shown: Shown, metric: str, axes: Axes) -> None:
    per, unit = (60, "h") if shown.leads[-1] > 120 else (1, "min")
    if metric.startswith("picp"):
        _draw_promise(axes, float(shown.coverage))
    _draw_lines(axes, shown, shown.table(metric).rename(columns=lambda minutes: minutes / per))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 1.5, 2, 3, 6, 10]))
    axes.set(xlabel=f"Horizon ({unit})", ylabel=shown.units(metric))


def _draw_promise(axes: Axes, level: float) -> None:
    axes.axhline(level, color=MUTED, linestyle="--", linewidth=1)
    # Room on both sides, so that a harmless miss looks small.
    axes.dataLim.update_from_data_y(level + COVERAGE_TOLERANCE * np.array([-1, 1]), ignore=False)


def _draw_reliability(shown: Shown, axes: Axes) -> None:
    excess = {float(name): shown.table(f"picp_{name}").mean(axis=1) - float(name) for name in shown.coverages}
    _draw_promise(axes, 0)
    _draw_lines(axes, shown, pd.DataFrame(excess))
    axes.set(xlabel="Promised coverage (%)", ylabel="Excess (points)")


def _draw_day(day: pd.DataFrame, colour: str, units: str, axes: Axes) -> None:
    times = day["valid_time"].to_numpy()
    for low, high in fan_intervals(day.columns).values():
        axes.fill_between(times, day[low], day[high], color=colour, alpha=0.17, linewidth=0)
    axes.plot(times, day["value"], color=colour, linewidth=1.4)
    axes.plot(times, day["observed"], color=INK, linewidth=1.1)
    axes.set_ylabel(units)
    clock_axis(axes, most_ticks=5)


def _draw_variability(shown: Shown, rows: pd.DataFrame, axes: Axes) -> None:
    skill = rows.pivot_table(index="model", columns="variability", values="rmse_skill")
    _draw_lines(axes, shown, 100 * skill)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set(xlabel="Nominal variability", ylabel="RMSE skill (%)")
