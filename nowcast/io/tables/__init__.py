"""The one table reader, in layers: a file to cells, a header to columns, and cells to text or numbers."""

from nowcast.io.tables.cells import composed, decimal_mark, is_missing, to_numbers, to_text
from nowcast.io.tables.columns import Column, Found, find_columns
from nowcast.io.tables.files import read_table
from nowcast.io.tables.table import Table

__all__ = [
    "Column",
    "Found",
    "Table",
    "composed",
    "decimal_mark",
    "find_columns",
    "is_missing",
    "read_table",
    "to_numbers",
    "to_text",
]
