import numpy as np
import pytest

from nowcast import NowcastError
from nowcast.io.tables import Column, read_table, to_numbers

WANTED = {"id": Column(["id"]), "value": Column(["value"])}


def column(tmp_path, cells):
    (tmp_path / "t").write_text("id;value\n" + "".join(f"a;{cell}\n" for cell in cells), encoding="utf-8")
    return read_table(tmp_path / "t", WANTED)


@pytest.mark.parametrize(("group", "mark"), [("", "."), ("", ","), (",", "."), (".", ","), ("'", "."), ("\u202f", ",")])
def test_any_number_style_gives_the_numbers_back(tmp_path, group, mark):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=200) * 10.0 ** rng.integers(-1, 8, 200)).round(3)
    cells = [f"{value:,.3f}".translate({ord(","): group, ord("."): mark}) for value in values]
    np.testing.assert_array_equal(to_numbers(column(tmp_path, cells), 1), values)


def test_missing_codes_and_signs(tmp_path):
    table = column(tmp_path, ["", "N/A", "-", "-9999", "nan", "\u22125", "+1e3", "0"])
    np.testing.assert_array_equal(to_numbers(table, 1), [np.nan] * 5 + [-5, 1000, 0])


@pytest.mark.parametrize("cells", [["1", "1,234"], ["1", "1.234"], ["1.5", "2,5"], ["1", "1 2"], ["1", "1e999"]])
def test_doubtful_numbers_are_refused(tmp_path, cells):
    with pytest.raises(NowcastError, match="line 3"):
        to_numbers(column(tmp_path, cells), 1)


def test_rows_keep_their_line_numbers(tmp_path):
    (tmp_path / "t").write_text('The id and value\n\nid,value\n"a\nb",1\n\n,\n# note, more\nid,value\nc,2,\n')
    table = read_table(tmp_path / "t", WANTED)
    assert table.cells.to_dict("index") == {4: {0: "a\nb", 1: "1"}, 10: {0: "c", 1: "2"}}


@pytest.mark.parametrize("rows", [1, 300])
@pytest.mark.parametrize("extra", [",5", ",5,6,7"])
def test_a_long_row_is_refused(tmp_path, rows, extra):
    (tmp_path / "t").write_text("id,value\n" + "a,1\n" * rows + f"b,2{extra}\n")
    with pytest.raises(NowcastError, match=f"line {rows + 2}: .* cells"):
        read_table(tmp_path / "t", WANTED)
