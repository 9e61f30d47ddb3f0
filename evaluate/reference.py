"""The real data that the scripts in this folder run on; docs/benchmarks.md says where it comes from."""

import os
from pathlib import Path

import pandas as pd

DATA = Path(os.environ.get("NOWCAST_DATA", Path(__file__).parents[2] / "shared" / "data"))

HIMAWARI_TRAIN = DATA / "fields/himawari/train"
HIMAWARI_TEST = DATA / "fields/himawari/test"
HIMAWARI_TIMES = DATA / "fields/himawari/test_times.txt"
SEVIRI = DATA / "fields/seviri_2020-04-01.zarr"
SEVIRI_TIMES = DATA / "fields/seviri_times.txt"


def require(*paths: Path) -> None:
    """Stop before any work if real data is missing. Benchmarks on synthetic data do not call it."""
    if missing := [str(path.relative_to(DATA)) for path in paths if not path.exists()]:
        raise SystemExit(
            f"This benchmark needs real data, and {DATA} has no {', '.join(missing)}. "
            "Set NOWCAST_DATA to a folder laid out as in docs/benchmarks.md."
        )


def print_table(table: pd.DataFrame) -> None:
    """As Markdown, ready for the docs."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    for row in rows:
        print("|", " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row), "|")
