"""Retrain a preset on the Himawari training days, and score it: python evaluate/networks.py PRESET [--model DIR]"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from reference import HIMAWARI_TEST, HIMAWARI_TIMES, HIMAWARI_TRAIN, print_table, require
from skill import score

import nowcast
from nowcast.io.stores.models import read_info


def training_cost(model: Path) -> pd.DataFrame:
    parts = pd.DataFrame.from_dict(read_info(model).training["parts"], orient="index")
    cost = parts[["parameters", "steps"]].assign(minutes=parts["seconds"] / 60)
    cost["share loading batches"] = parts["seconds_loading_batches"] / parts["seconds"]
    return cost.reset_index(names="part")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", help="such as crpsnet-small")
    parser.add_argument("--model", type=Path, metavar="DIR", help="score this trained folder, and train nothing")
    arguments = parser.parse_args()
    require(HIMAWARI_TEST, HIMAWARI_TIMES, *([] if arguments.model else [HIMAWARI_TRAIN]))
    with tempfile.TemporaryDirectory() as scratch:
        model = arguments.model or nowcast.train(arguments.preset, HIMAWARI_TRAIN, Path(scratch, "model"))
        print_table(training_cost(model))
        print("\nHimawari, W m-2\n")
        print_table(score(str(model), HIMAWARI_TEST, HIMAWARI_TIMES).assign(model=arguments.preset))
