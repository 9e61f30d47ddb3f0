"""CRPS by lead time out to four hours, by day and from first light: python evaluate/leads.py [MODEL ...]

A model is a name or a trained folder. By default, every model that needs no training.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr
from reference import HIMAWARI_TEST, HIMAWARI_TIMES, print_table, require
from skill import MODELS

import nowcast
from nowcast.core.splits import solar_day
from nowcast.io.tables.time_list import read_times
from nowcast.models.base import FRAMES

STEPS = 24
SHOWN_MINUTES = [10, 30, 60, 80, 120, 180, 240]


def first_light(fields: xr.Dataset) -> pd.DatetimeIndex:
    """Each day's first init time whose four frames all show half of the area."""
    stamps = fields.indexes["time"]
    lit = stamps[fields["clearsky_index"].notnull().mean(["lat", "lon"]).to_numpy() >= 0.5]
    days = pd.Series(lit).groupby(solar_day(lit, float(fields["lon"].mean())))
    return pd.DatetimeIndex(days.nth(FRAMES - 1))


def by_lead(model: str, fields: xr.Dataset, times: pd.DatetimeIndex) -> pd.Series:
    with tempfile.TemporaryDirectory() as folder:
        forecast = nowcast.forecast_batch(fields, Path(folder, "f.zarr"), model, times=times, steps=STEPS)
        scores = nowcast.evaluate(forecast, fields).scores
    crps = scores.query("quantity == 'irradiance' and by == 'all' and metric == 'crps'").dropna(subset="lead_minutes")
    return crps.set_index("lead_minutes")["value"]


if __name__ == "__main__":
    require(HIMAWARI_TEST, HIMAWARI_TIMES)
    fields, models = nowcast.open_fields(HIMAWARI_TEST), sys.argv[1:] or MODELS
    for title, times in (("The test cases", read_times(HIMAWARI_TIMES)), ("From first light", first_light(fields))):
        crps = pd.DataFrame({model: by_lead(model, fields, times) for model in models})
        table = crps.loc[SHOWN_MINUTES].rename(index="{:g} min".format).T
        table["worst ratio to the first model"] = crps.div(crps[models[0]], axis=0).max()
        print(f"\n{title}: {len(times)} init times, CRPS in W m-2\n")
        print_table(table.reset_index(names="model"))
