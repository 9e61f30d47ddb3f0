"""CSV and its relatives."""

import csv
import re
from collections.abc import Mapping
from itertools import islice

import numpy as np
import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.io.csv_out import restore_text
from nowcast.io.tables.columns import Column, count_matches
from nowcast.io.tables.table import Table
from nowcast.io.text import StrPath, open_text

HEADER_SEARCH_ROWS = 100

_SEPARATORS = (",", ";", "\t", "|", " ")
_PADDING = " \t\n\xa0\u3000\u200b\ufeff\x1a"


def read_delimited(path: StrPath, wanted: Mapping[str, Column]) -> Table:
    with open_text(path) as stream:
        head = list(islice(iter(stream.readline, ""), HEADER_SEARCH_ROWS))
        if not "".join(head).strip(_PADDING):
            raise NowcastError(f"{path} is empty. Give a table with a header row.")
        start, separator = _find_header(head, wanted)
        stream.seek(0)
        for _ in range(start):
            stream.readline()
        try:
            # The header is split apart from the body because a quoted name may run over several lines.
            reader = csv.reader(iter(stream.readline, ""), delimiter=separator, skipinitialspace=True)
            header = [name.strip(_PADDING) for name in next(reader)]
            first_line = start + reader.line_num + 1
            # Spare columns take trailing separators, and show rows that are too long.
            width = max(len(header), *(line.count(separator) + 1 for line in head)) + 1
            cells = pd.read_csv(
                stream,
                sep=separator,
                names=range(width),
                index_col=False,
                dtype="string[pyarrow]",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except (pd.errors.ParserError, csv.Error) as error:
            line = re.search(r"fields in line (\d+)", str(error))
            cause = f", line {first_line + int(line[1]) - 1}: too many cells" if line else ": a quote is never closed"
            raise NowcastError(f"{path}{cause}. Check the quotes, and quote cells that hold {separator!r}.") from None
    cells.index = _line_numbers(cells, first_line)
    return _tidy(Table(str(path), header, cells, separator))


def _find_header(lines: list[str], wanted: Mapping[str, Column]) -> tuple[int, str]:
    """The line and the separator that name the most wanted columns; failing that, the first line's likeliest."""
    best, found = (-1, False, False, 0, 0), (0, ",")
    for separator in _SEPARATORS:
        for number, line in enumerate(lines):
            if not line.strip(_PADDING) or (separator == " " and re.search("[,;|\t]", line)):
                continue
            names = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
            matches = count_matches(names, wanted)
            # A comment or a title that describes the columns loses to the header itself.
            score = (matches, not line.startswith("#"), separator != " " and len(names) > 1, -number, len(names))
            if score > best:
                best, found = score, (number, separator)
            if matches == len(wanted) and score[1]:
                break
    return found


def _line_numbers(cells: pd.DataFrame, first: int) -> np.ndarray:
    heights = np.ones(len(cells), dtype=int)
    for _, column in cells.items():
        if column.str.contains("\n", regex=False).any():
            heights += column.str.count("\n").fillna(0).to_numpy(int)
    return first + np.cumsum(heights) - heights


def _tidy(table: Table) -> Table:
    """Trim the cells, drop empty rows, comments and repeats of the header, and refuse rows that are too long."""
    cells = pd.DataFrame({place: column.fillna("").str.strip(_PADDING) for place, column in table.cells.items()})
    width = len(table.header)
    filled = (cells != "").to_numpy(bool)
    repeat = np.logical_and.reduce([(cells[place] == name).to_numpy(bool) for place, name in enumerate(table.header)])
    # "#12" may be an id, so a comment is "# " or a "#" row with nothing in its other cells.
    comment = cells[0].str.startswith("#") & (cells[0].str.match("#+([ \t]|$)") | ~filled[:, 1:].any(axis=1))
    keep = filled.any(axis=1) & ~repeat & ~comment.to_numpy(bool)
    too_long = keep & filled[:, width:].any(axis=1)
    if too_long.any() and width > 1:
        raise table.fault(
            cells.index[too_long][0],
            f"there are more cells than the header's {width}. Put quotes around cells that hold {table.separator!r}.",
        )
    cells = pd.DataFrame({place: restore_text(cells[place][keep]) for place in range(width)})
    return Table(table.source, restore_text(pd.Series(table.header, dtype="string")).tolist(), cells, table.separator)
