"""The skill tables, from two studies that are kept in DIR: python evaluate/skill.py [DIR] [--set KEY=VALUE ...]"""

import argparse
import logging
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from reference import HIMAWARI_TEST, HIMAWARI_TIMES, HIMAWARI_TRAIN, SEVIRI, SEVIRI_TIMES, print_table, require

import nowcast
from nowcast.io.config import read_config
from nowcast.io.tables.time_list import read_times
from nowcast.models import Nowcaster
from nowcast.training.dotted import merged

MODELS = ["solarsteps", "solarsteps-paper", "solarsteps-pa", "advection", "persistence"]
COLUMNS = ["model", "crps", "rmse", "picp", "area_spread_skill", "detail"]
STUDY = Path(__file__).with_name("study-himawari.yaml")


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


def print_study(title: str, out: Path, settings: dict[str, Any]) -> None:
    nowcast.study(STUDY, out, settings=settings, resume=True)
    print(f"\n{title}\n")
    print_table(pd.read_csv(out / "scores" / "summary.csv")[COLUMNS].sort_values("crps").astype(object).fillna(""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("build/skill"), metavar="DIR")
    parser.add_argument("--set", action="append", default=[], help="such as models.crpsnet-small=null, or =FOLDER")
    arguments = parser.parse_args()
    require(HIMAWARI_TRAIN, HIMAWARI_TEST, HIMAWARI_TIMES, SEVIRI, SEVIRI_TIMES)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("nowcast").setLevel(logging.INFO)
    himawari = {
        "data": {"fields": HIMAWARI_TEST, "training_fields": HIMAWARI_TRAIN},
        "forecast": {"times": HIMAWARI_TIMES},
    }
    print_study("Himawari, W m-2", arguments.folder / "himawari", merged(himawari, read_config(None, arguments.set)))
    untrained = {name: None for name in read_config(STUDY)["models"] if name not in MODELS}  # It has one afternoon.
    seviri = {"title": "SEVIRI", "data": {"fields": SEVIRI}, "forecast": {"times": SEVIRI_TIMES}, "models": untrained}
    print_study("SEVIRI, index", arguments.folder / "seviri", seviri)
