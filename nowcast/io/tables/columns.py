"""Finding columns by any of their usual names, with the unit that the header gives."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from nowcast.core.errors import NowcastError
from nowcast.io.tables.table import Table

_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")


@dataclass(frozen=True)
class Column:
    """A wanted column: its names, best first, and the factor from each of its units to ours.

    Both are written as :func:`squash` gives them. With ``strict_unit``, other words in brackets are refused;
    otherwise they pass for a remark, as in ``Latitude (WGS84)``.
    """

    aliases: Sequence[str]
    units: Mapping[str, float] = field(default_factory=dict)
    required: bool = False
    strict_unit: bool = False


@dataclass(frozen=True)
class Found:
    position: int
    factor: float


def squash(name: str) -> str:
    """A name without case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def count_matches(header: Iterable[str], wanted: Mapping[str, Column]) -> int:
    """How many of the wanted columns a row would name if it were the header."""
    names = [_split(name) for name in header if re.search(r"[^\W\d]", name)]
    return sum(any(_match(*name, column) for name in names) for column in wanted.values())


def find_columns(table: Table, wanted: Mapping[str, Column]) -> dict[str, Found]:
    """Where the wanted columns are. Optional ones that are absent are left out."""
    found = {}
    names = [_split(name) for name in table.header]
    for key, column in wanted.items():
        matches = sorted((match, place) for place, name in enumerate(names) if (match := _match(*name, column)))
        if not matches:
            if column.required:
                present = ", ".join(repr(name[:30]) for name in table.header[:12] if name) or "nothing"
                raise NowcastError(
                    f"{table.source} has no {key!r} column; its header has {present}. Add or rename one."
                )
            continue
        (rank, unit), position = matches[0]
        for (other_rank, _), other in matches[1:]:
            if other_rank == rank and not table.cells[other].equals(table.cells[position]):
                raise NowcastError(
                    f"{table.source}: both {table.header[position]!r} and {table.header[other]!r} could be the {key}. "
                    "Remove or rename one."
                )
        if unit and unit not in column.units and column.strict_unit:
            raise NowcastError(
                f"{table.source}: the unit of {table.header[position]!r} is not known. "
                f"Use one of {', '.join(list(column.units)[:6])}."
            )
        found[key] = Found(position, column.units.get(unit, 1.0))
    return found


def fold_units_row(table: Table, wanted: Mapping[str, Column]) -> Table:
    """Move a row of units under the header into the header, as ``Capacity (MW)``."""
    if table.cells.empty:
        return table
    units = [cell if isinstance(cell, str) else "" for cell in table.cells.iloc[0]]
    known = {unit for column in wanted.values() for unit in column.units}
    has_values = any(re.match(r"[-+.,]?\d", str(cell)) for cell in table.cells.iloc[0])
    if has_values or not any(squash(unit) in known or "°" in unit for unit in units):
        return table
    header = [
        f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in zip(table.header, units, strict=True)
    ]
    return replace(table, header=header, cells=table.cells.iloc[1:])


def _split(name: str) -> tuple[str, str]:
    return squash(_BRACKETS.sub("", name)), squash("".join(_BRACKETS.findall(name)))


def _match(stem: str, brackets: str, column: Column) -> tuple[int, str] | None:
    """The rank of the alias that a name spells, and its unit."""
    for rank, alias in enumerate(column.aliases):
        if stem == alias:
            return rank, alias if alias in column.units and not brackets else brackets.removeprefix("in")
        if stem.startswith(alias) and (unit := stem.removeprefix(alias).removeprefix("in")) in column.units:
            return rank, unit
    return None
