"""From what the user gives to files, and from a file's name to its station."""

import glob
import re
from collections.abc import Sequence
from itertools import islice, takewhile
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.io.files.remote import local_copy
from nowcast.io.files.text import StrPath, open_text
from nowcast.io.tables import composed

SeriesSource: TypeAlias = StrPath | pd.DataFrame | Sequence[StrPath | pd.DataFrame]

_SUFFIX = re.compile(r"(?i)\.(csv|tsv|txt|dat|parquet|pq|xls[xm]?)(\.gz)?$")
_TEXT_SUFFIX = re.compile(r"(?i)\.(csv|tsv|txt)(\.gz)?$")
_WILDCARD = re.compile(r"[*?\[]")


def list_tables(source: SeriesSource) -> list[Path | pd.DataFrame]:
    if isinstance(source, pd.DataFrame):
        return [source]
    if not isinstance(source, str | PathLike):
        if not (tables := [table for part in source for table in list_tables(part)]):
            raise NowcastError("No table of measurements was given. Give a file, a folder or a glob.")
        return tables
    path = local_copy(source)
    if path.is_dir():
        files = [file for file in sorted(path.rglob("*")) if _is_table(file, path)]
        if not files:
            raise NowcastError(f"{source} holds no CSV, Parquet or xlsx file. Check the path.")
        return list(files)
    if not path.exists() and _WILDCARD.search(str(path)):
        folder = Path(*takewhile(lambda part: not _WILDCARD.search(part), path.parts))
        found = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not (matches := [match for match in found if not _is_output(Path(match), folder)]):
            raise NowcastError(f"No file matches {source}. Check the pattern.")
        return list_tables(matches)
    return [path]


def describe(source: SeriesSource) -> str:
    if isinstance(source, pd.DataFrame):
        return source.attrs.get("source", "The table")
    if isinstance(source, str | PathLike):
        return str(source)
    return describe(source[0]) + (f" and {len(source) - 1} more" if len(source) > 1 else "")


def name_stations(tables: list[Path | pd.DataFrame], known: frozenset[str]) -> list[str]:
    """The station that each table stands for, should it be a lone series."""
    folded = {station.casefold(): station for station in known}
    found = [_known_station(table, known, folded) if isinstance(table, Path) else None for table in tables]
    if len(known) == 1 and not any(found):
        return list(known) * len(tables)
    return [station or _own_name(table) for station, table in zip(found, tables, strict=True)]


def is_prose(file: Path) -> bool:
    """Whether a text file is empty, or has few lines with digits enough for a time and a reading."""
    if not _TEXT_SUFFIX.search(file.name):
        return False
    try:
        with open_text(file) as stream:
            lines = [line for line in islice(stream, 1000) if line.strip()]
    except NowcastError:
        return False
    damaged = any("\0" in line for line in lines)
    return not damaged and 4 * sum(len(re.findall("[0-9]", line)) >= 6 for line in lines) < max(len(lines), 1)


def _is_output(path: Path, folder: Path) -> bool:
    """Whether, below ``folder``, it is or lies in a fit, an evaluation or anything unfinished."""
    return any(
        place.name.endswith((".partial", ".partial.lock"))
        or (
            (place / "scores.csv").is_file() and any((place / name).is_file() for name in ("model.json", "report.html"))
        )
        for place in takewhile(lambda place: place != folder, (path, *path.parents))
    )


def _is_table(file: Path, folder: Path) -> bool:
    # Hidden files, Excel's locks and the leavings of zip tools are not data.
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in file.relative_to(folder).parts)
    return bool(_SUFFIX.search(file.name)) and not hidden and file.is_file() and not _is_output(file, folder)


def _own_name(table: Path | pd.DataFrame) -> str:
    if isinstance(table, pd.DataFrame):
        return "series"
    partition = re.fullmatch(r"(?i)(?:station|site|plant)(?:_?id)?=(.+)", table.parent.name)
    return composed(partition[1] if partition else _SUFFIX.sub("", table.name))


def _known_station(file: Path, known: frozenset[str], folded: dict[str, str]) -> str | None:
    """The id that a file is named after, perhaps before a year or a date, or that its folder is named after."""
    stem = _own_name(file)
    for name in (stem, re.sub(r"[ _-]+(19|20)\d\d([_-]?\d\d){0,2}$", "", stem), composed(file.parent.name)):
        if station := name if name in known else folded.get(name.casefold()):
            return station
    return None
