"""Finding columns by any of their usual names, with the unit that the header gives."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from nowcast.core.errors import NowcastError
from nowcast.io.tables.naming import ColumnNames, how_to_name, squash, units_hint
from nowcast.io.tables.table import Table

__all__ = ["Column", "Found", "count_matches", "find_columns", "fold_units_row", "squash", "with_names"]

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
    unit: str = ""


def count_matches(header: Iterable[str], wanted: Mapping[str, Column]) -> int:
    """How many of the wanted columns a row would name if it were the header."""
    names = [_split(name) for name in header if re.search(r"[^\W\d]", name)]
    return sum(any(_match(*name, column) for name in names) for column in wanted.values())


def with_names(wanted: Mapping[str, Column], names: ColumnNames) -> dict[str, Column]:
    """The wanted columns under the user's names too, by which to find the header."""
    return {
        key: replace(
            column, aliases=(*(_split(named.name)[0] for named in names.of(key) if named.name), *column.aliases)
        )
        for key, column in wanted.items()
    }


def find_columns(table: Table, wanted: Mapping[str, Column], names: ColumnNames | None = None) -> dict[str, Found]:
    """Where the wanted columns are. Optional ones that are absent, or that are given an empty name, are left out."""
    names, found = names or ColumnNames(), {}
    if absent := names.absent(table, wanted):
        raise NowcastError(
            f"{table.source} has no column {absent}; {table.show_header()}. Check --columns.{units_hint(names)}"
        )
    named = {key: position for key in wanted if (position := names.find(table, key)) is not None}
    for key, column in wanted.items():
        if key in named:
            position, unit = named[key], _unit_in(table.header[named[key]], column)
        elif any(not (given.name or given.unit) for given in names.of(key)):
            continue
        elif match := _by_alias(table, key, column, taken=() if key == "station" else named.values()):
            position, unit = match
        else:
            continue
        unit = squash(names.unit(key)) or unit
        if unit and unit not in column.units and column.strict_unit:
            raise NowcastError(
                f"{table.source}: the unit of {table.header[position]!r} is not known. "
                f"Give {how_to_name([key])}:UNIT, with one of {', '.join(list(column.units)[:4])}."
            )
        found[key] = Found(position, column.units.get(unit, 1.0), unit if unit in column.units else "")
    if missing := [key for key, column in wanted.items() if column.required and key not in found]:
        raise NowcastError(
            f"{table.source} has {', '.join(f'no {key!r} column' for key in missing)}; {table.show_header()}. "
            f"Give {how_to_name(missing)}."
        )
    return found


def _by_alias(table: Table, key: str, column: Column, taken: Iterable[int]) -> tuple[int, str] | None:
    free = [(place, _split(name)) for place, name in enumerate(table.header) if place not in taken]
    if not (matches := sorted((match, place) for place, name in free if (match := _match(*name, column)))):
        return None
    (rank, unit), position = matches[0]
    for (other_rank, _), other in matches[1:]:
        if other_rank == rank and not table.cells[other].equals(table.cells[position]):
            raise NowcastError(
                f"{table.source}: both {table.header[position]!r} and {table.header[other]!r} could be the {key}. "
                f"Choose one with {how_to_name([key])}."
            )
    return position, unit


def _unit_in(name: str, column: Column) -> str:
    """The unit in a name of any kind: in its brackets, or as a word. A lone N or W is too little for an angle."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[kKMG]?Wp?$)", " ", name)
    words = [*_BRACKETS.findall(name)[::-1], *re.findall(r"[^\W_]+", spaced)[::-1]]
    units = [unit for word in words if (unit := squash(word).removeprefix("in")) in column.units]
    return next((unit for unit in units if column.strict_unit or len(unit) > 1), _split(name)[1])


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
