"""From a file of any known format, told by its content, or from a DataFrame, to a table."""

import zlib
from collections.abc import Mapping
from typing import IO, cast
from zipfile import BadZipFile

import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.io.tables.columns import Column, fold_units_row
from nowcast.io.tables.delimited import read_delimited
from nowcast.io.tables.table import Table
from nowcast.io.tables.workbook import read_workbook
from nowcast.io.text import StrPath, open_bytes

# What pyarrow, zipfile, gzip and the XML parser raise for a damaged file.
_DAMAGE = (OSError, EOFError, ValueError, LookupError, SyntaxError, BadZipFile, zlib.error)


def read_table(source: StrPath | pd.DataFrame, wanted: Mapping[str, Column]) -> Table:
    """Read CSV, Parquet or xlsx. The header is the row that names the most of the ``wanted`` columns."""
    return fold_units_row(_read(source, wanted), wanted)


def _read(source: StrPath | pd.DataFrame, wanted: Mapping[str, Column]) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, source.attrs.get("source", "The table"))
    with open_bytes(source) as file:
        try:
            magic = file.read(4)
            file.seek(0)
            if magic == b"PAR1":
                return _from_frame(pd.read_parquet(file, dtype_backend="numpy_nullable"), str(source))
            if magic == b"PK\x03\x04":
                return read_workbook(cast(IO[bytes], file), str(source), wanted)
        except _DAMAGE as error:
            raise NowcastError(
                f"{source} is damaged, or is not CSV, Parquet or xlsx ({error}). Save it again as one of those."
            ) from None
    if magic == b"\xd0\xcf\x11\xe0":
        raise NowcastError(f"{source} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    return read_delimited(source, wanted)


def _from_frame(frame: pd.DataFrame, source: str) -> Table:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Table(source, [str(name).strip() for name in frame.columns], cells.dropna(how="all"))
