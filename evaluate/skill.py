"""The skill table: python evaluate/skill.py [MODEL ...], by default every model that needs no training."""

import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
from reference import HIMAWARI_TEST, HIMAWARI_TIMES, SEVIRI, SEVIRI_TIMES, print_table, require

import nowcast
from nowcast.io.tables.time_list import read_times
from nowcast.models import Nowcaster

MODELS = ["solarsteps", "solarsteps-paper", "solarsteps-pa", "advection", "persistence"]
COLUMNS = ["model", "crps", "rmse", "picp", "area_spread_skill", "detail"]


def score(model: str | Nowcaster, fields: Path, times: Path) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        forecast = nowcast.forecast_batch(fields, Path(folder, "f.zarr"), model, times=read_times(times))
        return nowcast.evaluate(forecast, fields).summary[COLUMNS]


def print_tables(rows: Sequence[Callable[[Path, Path], pd.DataFrame]]) -> None:
    """A table for each data set. Each of ``rows`` scores one model, given the fields and the file of init times."""
    require(HIMAWARI_TEST, HIMAWARI_TIMES, SEVIRI, SEVIRI_TIMES)
    for title, *cases in (("Himawari, W m-2", HIMAWARI_TEST, HIMAWARI_TIMES), ("SEVIRI, index", SEVIRI, SEVIRI_TIMES)):
        print(f"\n{title}\n")
        print_table(pd.concat([row(*cases) for row in rows]))


if __name__ == "__main__":
    print_tables([partial(score, model) for model in sys.argv[1:] or MODELS])
