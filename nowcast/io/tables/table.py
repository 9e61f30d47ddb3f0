"""A table as it stands in its file."""

from dataclasses import dataclass

import pandas as pd

from nowcast.core.errors import NowcastError


@dataclass(frozen=True)
class Table:
    """A header and the cells under it, without empty rows.

    ``cells`` has a column for each position in the header and is indexed by line or row number, from 1. A cell is
    trimmed text, or keeps its type where the format has types.
    """

    source: str
    header: list[str]
    cells: pd.DataFrame
    separator: str | None = None

    @property
    def row_word(self) -> str:
        return "line" if self.separator else "row"

    def fault(self, row: int, message: str) -> NowcastError:
        return NowcastError(f"{self.source}, {self.row_word} {row}: {message}")
