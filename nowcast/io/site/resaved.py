"""A provider's CSV as it was before a spreadsheet saved it with titles, quotes or other separators and marks."""

import csv
import io
import re

from nowcast.core.errors import NowcastError

_POINT_NUMBER, _COMMA_NUMBER = (re.compile(rf"[-+]?\d+[{mark}]\d+([eE][-+]?\d+)?") for mark in ".,")


def first_line(text: str, pattern: str) -> int | None:
    """The index of the line, under any titles, at which ``pattern`` starts. The pattern has commas and no quotes."""
    plain = re.sub(" *[,;\t] *", ",", text.replace('"', ""))
    found = re.search(f"^ *{pattern}", plain, re.MULTILINE)
    return plain.count("\n", 0, found.start()) if found else None


def plain_csv(text: str, pattern: str) -> str:
    """``text`` from ``pattern`` on, with commas between cells and decimal points. Errors lack the file's name."""
    text = text.split("\n", first_line(text, pattern) or 0)[-1]
    separator = found[0] if (found := re.search("[,;\t]", text)) else ","  # No format has one in its first cell.
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [[cell.strip() for cell in row] for row in reader]
    cells = dict.fromkeys(cell for row in rows for cell in row)
    point, comma = (next(filter(number.fullmatch, cells), None) for number in (_POINT_NUMBER, _COMMA_NUMBER))
    if point and comma:
        raise NowcastError(
            f"has both {point!r} and {comma!r}, so its decimal mark is unclear. "
            "Download it again, or save it without thousands separators."
        )
    points = {cell: cell.replace(",", ".") for cell in filter(_COMMA_NUMBER.fullmatch, cells)}
    plain = io.StringIO()
    csv.writer(plain, lineterminator="\n").writerows([points.get(cell, cell) for cell in row] for row in rows)
    return plain.getvalue()
