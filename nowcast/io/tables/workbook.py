"""Excel workbooks."""

import re
import warnings
from contextlib import closing
from itertools import islice
from typing import IO, Any

import pandas as pd

from nowcast.io.tables.delimited import HEADER_SEARCH_ROWS
from nowcast.io.tables.table import HeaderScore, Table


def read_workbook(file: IO[bytes], source: str, score: HeaderScore) -> Table:
    """The first sheet with the best header."""
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, which hold no data.
        with closing(load_workbook(file, read_only=True, data_only=True)) as book:
            sheet, start = _find_header(book.worksheets, score)
            rows = [[_value(cell) for cell in row] for row in sheet.iter_rows()]
            name, several = sheet.title, len(book.worksheets) > 1
        if any(None in row for row in rows[start:]):
            # A program that writes an id such as "=x" makes a formula without a value; its text is the id.
            with closing(load_workbook(file, read_only=True)) as book:
                book[name].reset_dimensions()
                for row, written in zip(rows, book[name].iter_rows(values_only=True), strict=True):
                    row[:] = [text if value is None else value for value, text in zip(row, written, strict=True)]
    width = max(map(len, rows), default=0)
    rows = [row + [None] * (width - len(row)) for row in rows]
    cells = pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object).iloc[start:]
    header = cells.iloc[0].fillna("").astype(str).tolist() if len(cells) else []
    body = cells.iloc[1:]
    title = "\n".join(" ".join(str(value) for value in row if value) for row in rows[:start])
    source = f"{source} (sheet {name})" if several else source
    return Table(source, header, body[body.fillna("").ne("").any(axis=1)], title=title)


def _find_header(sheets: list[Any], score: HeaderScore) -> tuple[Any, int]:
    best, found = -1.0, (sheets[0], 0)
    for sheet in sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible"):
        sheet.reset_dimensions()  # Some writers record a wrong extent, which would cut the table short.
        for number, row in enumerate(islice(sheet.iter_rows(values_only=True), HEADER_SEARCH_ROWS)):
            names = [str(value) for value in row if value is not None]
            if names and (matches := score(names)) > best:
                best, found = matches, (sheet, number)
    return found


def _value(cell: Any) -> Any:
    if isinstance(cell.value, str):
        return cell.value.strip()
    if cell.value is None:
        return "" if cell.data_type == "str" else None  # A formula whose result is empty text.
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # The id that the user sees is 007.
    return cell.value
