import csv

import pandas as pd

from nowcast.io.tables.csv_out import write_csv
from nowcast.io.tables.stations import read_stations

IDS = ["=x", "+1", "-2", "@a", "'=x", "''=x", "'s-Hertogenbosch", "007", "NA", 'a,"b"', "a\nb", "#1", "# 2", "Zürich"]


def test_formulas_are_disarmed_and_ids_come_back(tmp_path):
    table = pd.DataFrame({"station": IDS, "lat": -33.5, "lon": 18.5, "=note": 1})
    write_csv([table[:5], table[5:]], tmp_path / "s.csv")
    with (tmp_path / "s.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["station", "lat", "lon", "'=note"]
    assert not [row for row in rows if row[0][0] in "=+-@"]
    assert {row[1] for row in rows} == {"-33.5"}
    assert read_stations(tmp_path / "s.csv").index.tolist() == IDS
