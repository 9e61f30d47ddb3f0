"""Each station's rows as they were read, in memory or in a scratch folder."""

import tempfile
from pathlib import Path

import numpy as np

from nowcast.core.errors import NowcastError
from nowcast.io.files.text import StrPath

_BUFFER_ROWS = 2_000_000


def row_type(values: int) -> np.dtype:
    return np.dtype([("time", "i8"), ("absolute", "?"), ("values", "f8", (values,))])


class RowStore:
    """Rows by station number, in the order they came. Files are named by that number, never by an id."""

    def __init__(self, values: int | np.dtype, folder: StrPath | None) -> None:
        self._type = row_type(values) if isinstance(values, int) else values
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self._held: dict[int, list[np.ndarray]] = {}
        self.folder = None
        if folder is not None:
            try:
                Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
                self.folder = Path(tempfile.mkdtemp(prefix="series-", dir=Path(folder).expanduser())).resolve()
            except OSError as error:
                raise _cannot_write(folder, error) from None

    def add(self, numbers: np.ndarray, rows: np.ndarray) -> None:
        self._waiting.append((numbers, rows))
        if sum(len(numbers) for numbers, _ in self._waiting) >= _BUFFER_ROWS:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        numbers, rows = (np.concatenate(parts) for parts in zip(*self._waiting, strict=True))
        self._waiting = []
        order = np.argsort(numbers, kind="stable")
        present, starts = np.unique(numbers[order], return_index=True)
        for number, places in zip(present.tolist(), np.split(order, starts[1:]), strict=False):
            if self.folder is None:
                self._held.setdefault(number, []).append(rows.take(places))
                continue
            try:
                with (self.folder / f"{number}.rows").open("ab") as file:
                    file.write(rows.take(places).tobytes())
            except OSError as error:
                raise _cannot_write(self.folder, error) from None

    def get(self, number: int) -> np.ndarray:
        if self.folder is None:
            return np.concatenate(self._held[number])
        try:
            return np.fromfile(self.folder / f"{number}.rows", self._type)
        except OSError as error:
            raise NowcastError(
                f"The scratch folder {self.folder} cannot be read: {error.strerror}. Every worker must see it."
            ) from None


def _cannot_write(folder: StrPath, error: OSError) -> NowcastError:
    return NowcastError(f"{folder} cannot be written: {error.strerror}. Free some space, or choose another place.")
