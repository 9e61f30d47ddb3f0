"""RMSE of site methods on SURFRAD, fitted on 2023 and scored on 2024: python evaluate/sites.py [HORIZONS [MODELS]]"""

import sys
import time

import pandas as pd
from reference import DATA, print_table, require

import nowcast.site
from nowcast.site.methods.registry import METHODS

FOLDER = DATA / "sites/surfrad"
STATIONS = ["bon", "dra", "fpk", "psu", "tbl"]


def score(station: str, horizons: str, models: list[str]) -> pd.DataFrame:
    place, began = pd.read_csv(FOLDER / "metadata.csv", index_col="stn").loc[station], time.process_time()
    evaluation = nowcast.site.benchmark(
        FOLDER / f"{station}_15min_qc.csv",
        test_from="2024-01-01",
        horizons=horizons,
        models=models,
        lat=place["lat"],
        lon=place["lon"],
        altitude=place["elev"],
        column="measured_GHI",
        clear_column="clear-sky_GHI",
        label="end",
    )
    print(f"{station}: {time.process_time() - began:.0f} CPU seconds", file=sys.stderr)
    return evaluation.scores.assign(site=station)


if __name__ == "__main__":
    require(FOLDER)
    horizons = sys.argv[1] if sys.argv[1:] else "15min,1h,2h,3h,4h,5h,6h"
    scores = pd.concat(
        score(name, horizons, sys.argv[2].split(",") if sys.argv[2:] else list(METHODS)) for name in STATIONS
    )
    first = scores[scores["lead_minutes"] == scores["lead_minutes"].min()]
    for title, rows, across, metric in (
        ("RMSE at the first horizon", first, "site", "rmse"),
        ("Coverage of the 80 % interval there", first, "site", "picp_80"),
        ("RMSE by horizon in minutes, mean of the stations", scores, "lead_minutes", "rmse"),
        ("CRPS likewise", scores, "lead_minutes", "crps"),
    ):
        table = rows.pivot_table(metric, "model", across).rename(columns=str)
        print(f"\n{title}\n")
        print_table(table.sort_values(table.columns[0]).reset_index())
