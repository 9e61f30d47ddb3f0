import numpy as np
import pandas as pd

from nowcast.io.tables.csv_out import write_csv


def test_rows_are_spelled_as_pandas_spells_them(tmp_path):
    random = np.random.default_rng(0)
    numbers = random.normal(size=3000) * 10.0 ** random.integers(-12, 20, 3000)
    numbers = np.r_[numbers, numbers.round(4), numbers.round(), 0.0, -0.0, np.nan, np.inf, -np.inf, 1e-4]
    texts = np.resize(np.array(["a", 'b"c', "d,e", "f\ng", "h\ri", "", None, " Zürich "], dtype=object), len(numbers))
    counts = pd.array(np.resize([1, None, -3], len(numbers)), dtype="Int64")
    table = pd.DataFrame({"number": numbers, "text": texts, "count": counts})
    write_csv([table[:10], table[:0], table[10:]], tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_bytes().decode() == table.to_csv(index=False, lineterminator="\r\n")
