"""CSV and its relatives."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.io.csv_out import restore_text
from nowcast.io.tables.cells import stack_text
from nowcast.io.tables.table import HeaderScore, Table
from nowcast.io.text import StrPath, open_text

HEADER_SEARCH_ROWS = 100

_SEPARATORS = (",", ";", "\t", "|", " ")
_PADDING = " \t\n\xa0\u3000\u200b\ufeff\x1a"


def scan_delimited(path: StrPath, score: HeaderScore, chunk_cells: int) -> Iterator[Table]:
    with open_text(path) as stream:
        head = list(islice(iter(stream.readline, ""), HEADER_SEARCH_ROWS))
        if not "".join(head).strip(_PADDING):
            raise NowcastError(f"{path} is empty. Give a table with a header row.")
        start, separator = _find_header(head, score)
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
            chunks = pd.read_csv(
                stream,
                sep=separator,
                names=range(width),
                index_col=False,
                dtype="string[pyarrow]",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                chunksize=max(chunk_cells // width, HEADER_SEARCH_ROWS),
            )
            next_line = first_line
            for cells in chunks:
                table, next_line = _tidy(Table(str(path), header, cells, separator, "".join(head[:start])), next_line)
                yield table
        except (pd.errors.ParserError, csv.Error) as error:
            line = re.search(r"fields in line (\d+)", str(error))
            cause = f", line {first_line + int(line[1]) - 1}: too many cells" if line else ": a quote is never closed"
            raise NowcastError(f"{path}{cause}. Check the quotes, and quote cells that hold {separator!r}.") from None


def _find_header(lines: list[str], score: HeaderScore) -> tuple[int, str]:
    """The line and the separator that score best; failing that, the first line's likeliest."""
    best, found = (-np.inf, False, False, 0, 0), (0, ",")
    filled = [(number, line) for number, line in enumerate(lines) if line.strip(_PADDING)]
    separated = [bool(re.search("[,;|\t]", line)) for _, line in filled]
    for separator in _SEPARATORS:
        for (number, line), has_separator in zip(filled, separated, strict=True):
            if separator == " " and (has_separator or all(separated[-2:])):
                continue
            names = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
            # A comment or a title that describes the columns loses to the header itself.
            rank = (score(names), not line.startswith("#"), separator != " " and len(names) > 1, -number, len(names))
            if rank > best:
                best, found = rank, (number, separator)
    return found


def _tidy(table: Table, first_line: int) -> tuple[Table, int]:
    """Trim the cells, drop empty rows, comments and repeats of the header, and refuse rows that are too long.

    Also gives the line after the last. All cells are treated as one array, since a table may have thousands of columns.
    """
    rows, columns = table.cells.shape
    width = len(table.header)
    flat = stack_text(table.cells).fillna("")

    def grid(values: pd.Series, kind: type = bool) -> np.ndarray:
        return values.to_numpy(kind).reshape(columns, rows)

    heights = np.ones(rows, dtype=int)
    if flat.str.contains("\n", regex=False).any():
        heights += grid(flat.str.count("\n"), int).sum(axis=0)
    lines = first_line + np.cumsum(heights) - heights
    flat = flat.str.strip(_PADDING)
    filled, first = grid(flat != ""), flat.iloc[:rows]
    # "#12" may be an id, so a comment is "# " or a "#" row with nothing in its other cells.
    comment = first.str.startswith("#") & (first.str.match("#+([ \t]|$)") | ~filled[1:].any(axis=0))
    keep = filled.any(axis=0) & ~comment.to_numpy(bool)
    for row in np.flatnonzero(keep & (first == table.header[0]).to_numpy(bool)):
        keep[row] = flat.iloc[row : width * rows : rows].tolist() != table.header
    too_long = keep & filled[width:].any(axis=0)
    if too_long.any() and width > 1:
        raise table.fault(
            lines[too_long][0],
            f"there are more cells than the header's {width}. Put quotes around cells that hold {table.separator!r}.",
        )
    kept, count = restore_text(flat.iloc[: width * rows][np.tile(keep, width)]).array, keep.sum()
    cells = pd.DataFrame(
        {place: kept[place * count : (place + 1) * count] for place in range(width)}, index=lines[keep], copy=False
    )
    header = restore_text(pd.Series(table.header, dtype="string")).tolist()
    return replace(table, header=header, cells=cells), first_line + int(heights.sum())
