"""The one CSV writer. Users' text stays text when a spreadsheet opens the file."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from nowcast.io.text import StrPath

# Text that already begins with apostrophes gets one more, so that taking one away always restores it.
# "# " is guarded too, as it would begin a comment for our own reader.
_FORMULA = r"'*(?:\s*[=+\-@]|[\t\r]|#+(?:[ \t]|$))"


def write_csv(tables: pd.DataFrame | Iterable[pd.DataFrame], path: StrPath, *, float_format: str | None = None) -> None:
    """Write a table, or its parts one after another, as UTF-8 without the index. NaN is an empty cell."""
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        for part, table in enumerate([tables] if isinstance(tables, pd.DataFrame) else tables):
            safe = pd.concat([_neutralise(column) for _, column in table.items()], axis=1)
            header = [] if part else _neutralise(pd.Series(table.columns.astype(str))).tolist()
            # With this line ending the writer quotes cells that hold either of its characters.
            safe.to_csv(file, header=header or False, index=False, float_format=float_format, lineterminator="\r\n")


def restore_text(cells: pd.Series) -> pd.Series:
    """Undo the apostrophe that :func:`write_csv` puts before would-be formulas."""
    if not cells.str.startswith("'").any():  # Far quicker than the pattern, and nearly always so.
        return cells
    return cells.str.replace(f"^'({_FORMULA})", r"\1", regex=True)


def _neutralise(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufmM":
        return column
    values = column.astype(object)
    texts = pd.Series([value for value in values.unique() if isinstance(value, str)], dtype="string")
    formulas = values.isin(texts[texts.str.match(_FORMULA)].tolist())
    return values.mask(formulas, "'" + values[formulas].astype(str)) if formulas.any() else column
