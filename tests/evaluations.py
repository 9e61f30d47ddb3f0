"""A synthetic ``Evaluation`` with every part filled. Its numbers are made up, not scored."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.verify.result import SCORE_COLUMNS, Evaluation

LEADS = np.arange(15, 121, 15)
GROUPS = {
    "all": ["all"],
    "time_of_day": ["morning", "midday", "afternoon"],
    "season": ["DJF", "MAM", "JJA", "SON"],
    "elevation": ["low", "high"],
    "regime": ["cloudy", "sunny", "lowvar", "highvar"],
}
_UNITS = {"irradiance": ("W m-2", 1), "power": ("1", 0.002), "fleet": ("kW", 20)}


def synthetic_evaluation(
    crps=None, *, deterministic=("persistence",), stations=12, days=40, shape=(24, 32), margin=1.0, groups=GROUPS
) -> Evaluation:
    """``crps`` is each model's overall CRPS. A difference's interval reaches ``margin`` to either side of it.

    ``stations`` is a count or a list of names; with none, there is no power.
    """
    crps = crps or {"solarsteps": 40.0, "advection": 50.0, "persistence": 64.0}
    names = [f"station-{number}" for number in range(stations)] if isinstance(stations, int) else list(stations)
    rng = np.random.default_rng(0)
    quantities = list(_UNITS) if names else ["irradiance"]
    places = pd.DataFrame(
        rng.uniform([46, 6, 300, 5], [48, 10, 2000, 50], (len(names), 4)),
        index=pd.Index(names, name="station"),
        columns=["latitude", "longitude", "altitude", "p95"],
    )
    rows = [
        (quantity, model, by, group, lead, *score)
        for quantity, model, by, lead in product(quantities, crps, groups, [np.nan, *LEADS])
        for place, group in enumerate(groups[by])
        for score in _scores(quantity, crps[model] * (1 + place / 8), lead, model not in deterministic)
    ]
    rows += [
        ("power", model, "station", name, np.nan, metric, crps[model] * rng.normal(mean, 0.0004), "1")
        for model, name, (metric, mean) in product(crps, names, [("ncrps", 0.002), ("nrmse", 0.004), ("nmbe", 0)])
    ]
    scores = pd.DataFrame(rows, columns=list(SCORE_COLUMNS))
    overall = scores.query("quantity == 'irradiance' and by == 'all' and lead_minutes.isna()")
    summary = overall.pivot_table(index="model", columns="metric", values="value").reindex(list(crps))
    grid = {"lat": np.linspace(46, 48, shape[0]), "lon": np.linspace(6, 10, shape[1])}
    ranks = [
        (quantity, model, rank, (3 if rank in (0, 10) else 1) / 15)
        for quantity, model, rank in product(quantities, crps, range(11))
        if model not in deterministic
    ]
    diurnal = [
        (model, season, hour % 24, lead, crps[model] * (0.5 + lead / 135) * np.sin((hour - 20) / 4))
        for model, season, hour, lead in product(crps, groups.get("season", ["JJA"]), range(22, 31), LEADS)
    ]
    return Evaluation(
        summary=summary.rename_axis(columns=None).reset_index().assign(cases=6 * days, units="W m-2"),
        scores=scores,
        differences=_differences(crps, quantities, days, margin),
        ranks=pd.DataFrame(ranks, columns=["quantity", "model", "rank", "share"]),
        diurnal=pd.DataFrame(diurnal, columns=["model", "season", "init_hour", "lead_minutes", "mae"]),
        daily=_daily(crps, days, rng) if names else pd.DataFrame(),
        pixels=_pixels(crps, grid, rng),
        stations=places,
        _case=_case(list(crps), grid, names, rng),
        dropped=pd.DataFrame([("init times", "not in every store", 3)], columns=["what", "reason", "count"]),
        _facts={"Cases": f"{days} days", "Period": "synthetic", "Lead times": "15min to 2h"},
        warnings=("These scores are synthetic.",),
    )


def _scores(quantity, crps, lead, ensemble):
    units, scale = _UNITS[quantity]
    error = scale * crps * (1 if np.isnan(lead) else 0.5 + lead / 135)
    prefix, spread = "n" if quantity == "power" else "", 1 if ensemble else np.nan
    errors = {"crps": 1, "rmse": 2, "mae": 1.3 if ensemble else 1, "mbe": -0.1}
    ratios = {"picp": 0.74 * spread, "ideal_picp": 0.758 * spread, "pinaw": 0.003 * crps * spread}
    if quantity == "irradiance":
        errors |= {"fair_crps": 0.9 * spread, "mpiw": 3 * spread}
        ratios |= {"spread_skill": 0.9 * spread, "area_spread_skill": 0.4 * spread, "detail": 0.95}
    if quantity == "power":
        ratios |= {"fair_ncrps": 0.9 * error * spread}
    if quantity == "fleet":
        ratios |= {"spread_skill": 0.5 * spread, "days_within_10pct": 0.8, "median_daily_error": crps / 1000}
    return [(prefix + name, error * factor, units) for name, factor in errors.items()] + [
        (name, value, "1") for name, value in ratios.items()
    ]


def _differences(crps, quantities, days, margin):
    reach = np.array([0, -margin, margin]) * [1, *[1 if days > 1 else np.nan] * 2]
    rows = [
        (quantity, model, other, "ncrps" if quantity == "power" else "crps", *bounds, days)
        for quantity, (model, other) in product(quantities, permutations(crps, 2))
        for bounds in [_UNITS[quantity][1] * (crps[model] - crps[other] + reach)]
    ]
    return pd.DataFrame(rows, columns=["quantity", "model", "other", "metric", "difference", "low", "high", "days"])


def _daily(crps, days, rng):
    rows = [
        (model, day, GROUPS["season"][day.month % 12 // 3], lead, 1000 * (1 + error), 1000.0, error)
        for model, day, lead in product(crps, pd.date_range("2024-01-01", periods=days, freq="9D"), LEADS)
        for error in [rng.normal(0, crps[model] / 700)]
    ]
    return pd.DataFrame(
        rows, columns=["model", "day", "season", "lead_minutes", "predicted", "measured", "relative_error"]
    )


def _waves(grid, phase=0.0):
    return np.sin(3 * grid["lat"][:, None] + phase) * np.cos(2 * grid["lon"] + phase)


def _pixels(crps, grid, rng):
    pattern = _waves(grid)
    field = np.array([value * (1 + 0.3 * pattern + rng.normal(0, 0.05, pattern.shape)) for value in crps.values()])
    fields = {"crps": field, "rmse": 2 * field, "mae": 1.3 * field, "mbe": 0.2 * field * pattern}
    return xr.Dataset(
        {name: (("model", "lat", "lon"), values) for name, values in fields.items()},
        {"model": list(crps), **grid, "altitude": (("lat", "lon"), 900 + 500 * pattern)},
    )


def _case(models, grid, stations, rng):
    observed = np.array([500 + 300 * _waves(grid, lead / 60) for lead in LEADS], dtype="float32")
    mean = np.array([np.roll(observed, shift + 1, axis=-1) for shift in range(len(models))])
    maps = ("model", "lead_time", "lat", "lon")
    case = xr.Dataset(
        {
            "observed": (maps[1:], observed),
            "mean": (maps, mean),
            "member": (maps, mean + rng.normal(0, 20, mean.shape)),
        },
        {"model": models, "lead_time": pd.to_timedelta(LEADS, unit="min").as_unit("ns"), **grid},
        {"init_time": "2024-06-01T10:00:00", "units": "W m-2"},
    )
    if not stations:
        return case
    power = rng.uniform(0.2, 1, (len(models) + 1, len(LEADS), len(stations)))
    totals = 25 * power.sum(axis=-1)
    return case.assign(
        observed_power=(("lead_time", "station"), power[0]),
        power=(("model", "lead_time", "station"), power[1:]),
        observed_fleet=("lead_time", totals[0]),
        fleet=(("model", "lead_time", "level"), totals[1:, :, None] * [0.85, 1, 1.15]),
    ).assign_coords(station=stations, level=[0.05, 0.5, 0.95])
