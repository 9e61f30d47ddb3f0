"""Irradiance to power on PVOD and PVDAQ 50: both recipes against an untuned XGBoost, and the ensemble's coverage."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xgboost
from reference import DATA, print_table

import nowcast.power
from nowcast.core.seeds import NoiseSource
from nowcast.core.splits import TRAIN, solar_day, split_of
from nowcast.power.features import COLUMNS, PAPER, ZENITH, design, sun_features
from nowcast.power.learned import LearnedPower, fitted_stations

STEP = pd.Timedelta("15min")
MEMBERS, SEEDS = 10, 5


def pvod() -> tuple[pd.DataFrame, pd.DataFrame, None]:
    folder = DATA / "pv/pvod"
    plants = {path.stem: pd.read_csv(path, parse_dates=["date_time"]) for path in sorted(folder.glob("station*.csv"))}
    rows = pd.concat(plants, names=["station"]).reset_index()
    production = rows[["station"]].assign(
        time=rows["date_time"], power=1000 * rows["power"], ghi=rows["lmd_totalirrad"]
    )
    stations = pd.read_csv(folder / "metadata.csv").rename(columns=str.lower).rename(columns={"station_id": "station"})
    return (
        stations.loc[stations["station"].isin(plants), ["station", "latitude", "longitude", "capacity"]],
        production,
        None,
    )


def pvdaq() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """As stamped, with its logger's clock left for the fit to find."""
    meter = pd.read_parquet(DATA / "pv/pvdaq50/system_50_ac_power_2_full_DST.parquet")
    sky = pd.read_parquet(DATA / "pv/pvdaq50/system_50_ac_power_2_full_DST_psm3.parquet")
    return (
        pd.DataFrame({"station": ["50"], "latitude": 39.742, "longitude": -105.1727, "altitude": 1777}),
        pd.DataFrame({"time": meter["measured_on"], "station": "50", "power": meter["ac_power_2"] / 1000}),
        pd.DataFrame({"time": sky["index"], "station": "50", "ghi": sky["ghi"]}),
    )


def utc(times: pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(times, utc=True)).tz_convert(None).as_unit("ns")


def untuned(site: pd.DataFrame, rows: pd.DataFrame, sky: pd.DataFrame | None) -> pd.Series:
    """XGBoost's defaults on the paper's seven predictors, from the training days' daylight rows as they stand."""
    rows = rows.dropna().drop_duplicates("time")
    times = utc(rows["time"])
    ghi = rows["ghi"].to_numpy() if sky is None else np.interp(times.asi8, utc(sky["time"]).asi8, sky["ghi"])
    sun = sun_features(times, site, None, interval=STEP, label="instant")
    seven = design(ghi[None, :, None], sun)[0][:, np.isin(COLUMNS, PAPER)]
    train = (sun[0, :, ZENITH] < 90) & (split_of(solar_day(times, site["longitude"].item())) == TRAIN)
    booster = xgboost.train({"nthread": 1}, xgboost.DMatrix(seven[train], rows["power"][train]), 100)
    return pd.Series(booster.inplace_predict(seven).clip(0), times)


def scores(error: pd.DataFrame) -> dict[str, float]:
    """Means over the stations, in % of P95."""
    each = {"nMAE": error.abs().mean(), "nRMSE": (error**2).mean() ** 0.5, "abs nMBE": error.mean().abs()}
    return {name: round(100 * values.mean(), 2) for name, values in each.items()}


def coverage(models: LearnedPower, predicted: pd.DataFrame, measured: pd.DataFrame) -> dict[str, Any]:
    """PICP of the 5 to 95 % interval when every member is given the observed irradiance."""
    power, truth = np.repeat(predicted.to_numpy()[:, None], MEMBERS, axis=1), measured.to_numpy()
    each, total = [], []
    for seed in range(SEEDS):
        members = models.add_error(power, NoiseSource(seed, predicted.index[0]), STEP)
        low, high = np.quantile(members, [0.05, 0.95], axis=1)
        each.append(((low <= truth) & (truth <= high)).sum(0) / np.isfinite(truth).sum(0))
        low, high = np.quantile(np.nansum(members, axis=2), [0.05, 0.95], axis=1)
        total.append(np.mean((low <= np.nansum(truth, axis=1)) & (np.nansum(truth, axis=1) <= high)))
    plants = np.mean(each, axis=0)
    if len(plants) == 1:
        return {"PICP": f"{plants[0]:.3f}"}
    return {
        "PICP": f"{plants.mean():.3f} ({plants.min():.2f} to {plants.max():.2f})",
        "PICP of the sum": np.mean(total),
    }


def main(recipes: list[str]) -> None:
    table: list[dict[str, Any]] = []
    for name, (stations, production, sky) in {"PVOD": pvod(), "PVDAQ 50": pvdaq()}.items():
        for recipe in recipes:
            with tempfile.TemporaryDirectory() as scratch:
                out, start = Path(scratch) / "power", time.process_time()
                nowcast.power.fit(stations, production, out, irradiance=sky, settings={"recipe": recipe}, workers=1)
                seconds = (time.process_time() - start) / len(stations)
                sites, test = fitted_stations(out), pd.read_parquet(out / "test.parquet")
                models = LearnedPower(out, sites)
            wide = test.assign(time=utc(test["time"])).pivot(index="time", columns="station")
            measured, predicted = wide["power"][sites.index], wide["predicted"][sites.index]
            if recipe == recipes[0]:
                own = dict(list(production.groupby("station")))
                plain = pd.DataFrame({site: untuned(sites.loc[[site]], own[site], sky) for site in sites.index})
                table.append({"Data": name, "Model": "untuned XGBoost"} | scores((plain - measured) / models.p95))
            row = {"Data": name, "Model": f"`{recipe}`"} | scores((predicted - measured) / models.p95)
            table.append(row | coverage(models, predicted, measured) | {"CPU s a station": round(seconds, 1)})
    print_table(pd.DataFrame(table).astype(object).fillna(""))


if __name__ == "__main__":
    main(sys.argv[1:] or ["default", "paper"])
