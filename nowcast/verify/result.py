"""What an evaluation finds."""

from dataclasses import dataclass, field

import pandas as pd
import xarray as xr

SCORE_COLUMNS = ("quantity", "model", "by", "group", "lead_minutes", "metric", "value", "units")


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The scores of one or more models on the same cases. A part without data is empty, or None.

    ``summary``
        A row for each model, in the order given, with its irradiance scores: summary.csv.
    ``scores``
        Every number in tidy form, with ``SCORE_COLUMNS``. ``quantity`` is ``irradiance``, ``power`` (stations, over
        their P95) or ``fleet`` (the total, in kW). ``by`` is ``all`` (whose ``group`` is ``all``), ``time_of_day``
        (``morning``, ``midday``, ``afternoon``), ``season`` (``DJF``, ``MAM``, ``JJA``, ``SON``), ``elevation``
        (``low``, ``high``), ``regime`` (``cloudy``, ``sunny``, ``lowvar``, ``highvar``) or ``station`` (its id).
        ``lead_minutes`` is NaN for all lead times together. Power's metrics are named ``ncrps``, ``nrmse``, ``nmae``,
        ``nmbe``, ``pinaw`` and ``picp``.
    ``differences``
        For each pair of models: ``quantity, model, other, metric, difference, low, high, days``. The difference is
        ``model`` minus ``other``; ``low`` and ``high`` bound 95 % of a bootstrap over days, and are NaN with too few.
    ``ranks``
        Rank histograms of the ensembles: ``quantity, model, rank, share``.
    ``diurnal``
        The irradiance MAE through the day: ``model, season, init_hour, lead_minutes, mae``, hours in UTC.
    ``daily``
        The fleet's energy by day: ``model, day, season, lead_minutes, predicted, measured, relative_error``, in kWh.
    ``pixels``
        ``crps``, ``rmse``, ``mae`` and ``mbe`` on ``(model, lat, lon)``, with the coordinate ``altitude``.
    ``stations``
        Indexed by station: ``latitude, longitude, altitude, p95``.
    ``case``
        One forecast to look at, on a day of high variability: ``observed(lead_time, lat, lon)``, and ``mean`` and
        ``member`` (the first) on ``(model, lead_time, lat, lon)``. With power also ``observed_power(lead_time,
        station)`` and ``power(model, lead_time, station)``, the ensemble mean, both over P95, and
        ``observed_fleet(lead_time)`` and ``fleet(model, lead_time, level)`` in kW, at levels 0.05, 0.5 and 0.95.
        Its attributes are ``init_time`` and ``units``.
    ``dropped``
        What was not scored: ``what`` (init times, lead times, pixels, stations, readings), ``reason``, ``count``.
    ``facts``
        How it was scored, as text by name: the period, the grid, the reference, the elevation split and so on.
    ``warnings``
        Sentences that a reader of the scores must see.
    """

    summary: pd.DataFrame
    scores: pd.DataFrame
    differences: pd.DataFrame = field(default_factory=pd.DataFrame)
    ranks: pd.DataFrame = field(default_factory=pd.DataFrame)
    diurnal: pd.DataFrame = field(default_factory=pd.DataFrame)
    daily: pd.DataFrame = field(default_factory=pd.DataFrame)
    pixels: xr.Dataset | None = None
    stations: pd.DataFrame = field(default_factory=pd.DataFrame)
    case: xr.Dataset | None = None
    dropped: pd.DataFrame = field(default_factory=pd.DataFrame)
    facts: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        number = "{:.4g}".format
        text = self.summary.to_string(index=False, float_format=number)
        power = self.scores[self.scores["lead_minutes"].isna()].query("quantity == 'power' and by == 'all'")
        if power.empty:
            return text
        table = power.pivot_table("value", "model", "metric", sort=False).filter(["ncrps", "nrmse", "nmbe", "picp"])
        rows = table.reset_index().to_string(index=False, float_format=number)
        return f"{text}\n\nPower, over each station's P95\n{rows}"
