"""What the lines above and below a table say about its columns."""

import csv
import re
from dataclasses import replace
from itertools import pairwise, zip_longest

from nowcast.io.series import headers
from nowcast.io.tables import Table
from nowcast.io.tables.naming import squash

_FOOTER_ROWS = 20


def with_names_from_above(table: Table) -> Table:
    """Where a row of units has passed for the header, join it to the row of names above it."""
    above = next(reversed(_title_rows(table)), [])
    pairs = list(zip_longest(above, table.header, fillvalue=""))
    if any(unit and not name for name, unit in pairs) or any(above[len(table.header) :]):
        return table
    if not headers.is_row_of_units(table.header) or all(headers.time_rank(name) is None for name in above):
        return table
    header = [f"{name} ({unit})" if unit else name for name, unit in pairs[: len(table.header)]]
    return replace(table, header=header, title=table.title.rstrip().rpartition("\n")[0], units_apart=True)


def with_legend(table: Table) -> Table:
    """Give a column without a unit that of its line in a legend, such as ``P: power of the system (W)``."""
    if table.cells.empty:
        return table
    lines = [*table.title.splitlines(), *map(str, table.cells.iloc[-_FOOTER_ROWS:, 0])]
    entries = [re.fullmatch(r"[#\s]*([^:=]+?) ?[:=] \D*[(\[]([^()\[\]]+)[)\]][\s,;]*", line) for line in lines]
    units = {
        entry[1]: entry[2]
        for entry in filter(None, entries)
        if any(squash(entry[2]) in known and not headers.unit_of(entry[1], q) for q, known in headers.UNITS.items())
    }
    return replace(table, header=[f"{name} ({units[name]})" if name in units else name for name in table.header])


def title_facts(table: Table) -> dict[str, str]:
    """The title's values by their squashed names, which stand before them or in the line above."""
    rows = _title_rows(table)
    pairs = [
        pair for names, row in pairwise(rows) if len(names) == len(row) > 2 for pair in zip(names, row, strict=True)
    ]
    pairs += re.findall(r"(?m)^[#\s]*([\w ()]+?)[:=,;\t]+ *([^,;\s]+)[,;\s]*$", table.title)
    return {squash(name): value for name, value in pairs}


def _title_rows(table: Table) -> list[list[str]]:
    lines = [line[:100_000] for line in table.title.splitlines() if line.strip(" \t,;")]
    rows = (next(csv.reader([line], delimiter=table.separator or "\t", skipinitialspace=True)) for line in lines)
    return [[cell.strip() for cell in row] for row in rows]
