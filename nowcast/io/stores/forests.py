"""Many stations' boosted trees as a few flat arrays, read from XGBoost's files without XGBoost."""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from nowcast.io.files.output import write_whole

LEAST_DEPTH = 4  # Shallower trees are filled up to the depth that is evaluated fastest.
_BASE_SCORE = re.compile(rb"base_scoreSL.{8}\[?([-+.\dEe]+)", re.DOTALL)


class Forests(NamedTuple):
    """Forest ``i`` has ``trees[i]`` full trees of ``depth[i]``, one after another from slot ``start[i]``.

    A tree takes ``2 ** (depth + 1)`` slots, with its root in slot 1. From slot ``n``, a row goes to ``2 n`` if its
    ``column`` is below ``value``, and else to ``2 n + 1``. In the last level, ``value`` is the tree's output.
    """

    start: np.ndarray
    trees: np.ndarray
    depth: np.ndarray
    source: np.ndarray  # The size and CRC-32 of the file that each was read from.
    column: np.ndarray
    value: np.ndarray

    def take(self, which: np.ndarray | slice | list[int]) -> "Forests":
        """Some of the forests, without a copy of their slots."""
        return Forests(self.start[which], self.trees[which], self.depth[which], self.source[which], *self[-2:])


def read_forest(content: bytes) -> Forests:
    """The one forest in XGBoost's UBJSON, with its base score added to the first tree.

    The side that a missing value takes is left out, since a row with one has no power.
    """
    left, sizes = _joined(content, b"left_children[$l", ">i4")
    right, _ = _joined(content, b"right_children[$l", ">i4")
    columns, _ = _joined(content, b"split_indices[$l", ">i4")
    values, _ = _joined(content, b"split_conditions[$d", ">f4")
    base = _BASE_SCORE.search(content)
    if base is None or not len(left) == len(right) == len(columns) == len(values) > 0:
        raise ValueError("These are not trees as XGBoost saves them.")
    roots = np.cumsum(sizes) - sizes
    # A leaf is both of its own children, which fills its branch down to the last level.
    children = np.stack([left, right], axis=1) + np.repeat(roots, sizes)[:, None]
    children = np.where(left[:, None] < 0, np.arange(len(left))[:, None], children)
    levels = [roots[:, None]]
    while len(levels) <= LEAST_DEPTH or (left[levels[-1]] >= 0).any():
        levels.append(children[levels[-1]].reshape(len(roots), -1))
    nodes, depth = np.hstack([levels[0], *levels]), len(levels) - 1
    value, column = values[nodes].astype(np.float32), np.where(left < 0, 0, columns).astype(np.uint8)[nodes]
    value[0, 2**depth :] += np.float32(base[1].decode())
    return _one(len(roots), depth, content, column.ravel(), value.ravel())


def no_forest() -> Forests:
    """What keeps the place of a station without trees."""
    return _one(0, LEAST_DEPTH, b"", np.zeros(0, np.uint8), np.zeros(0, np.float32))


def join_forests(parts: Sequence[Forests]) -> Forests:
    if not parts:
        return no_forest().take(slice(0))
    joined = Forests(*map(np.concatenate, zip(*parts, strict=True)))
    sizes = joined.trees * 2 ** (joined.depth + 1)
    return joined._replace(start=np.cumsum(sizes) - sizes)


def write_packed(path: Path, forests: Forests) -> None:
    write_whole(path, save(forests._asdict() | {"crc32": _checksums(forests)}))


def read_packed(path: Path) -> Forests | None:
    """None if the file is missing or damaged."""
    try:
        arrays = load_file(path)
        forests = Forests(*(arrays[name] for name in Forests._fields))
        return forests if np.array_equal(arrays["crc32"], _checksums(forests)) else None
    except (OSError, KeyError, TypeError, SafetensorError):
        return None


def _one(trees: int, depth: int, content: bytes, column: np.ndarray, value: np.ndarray) -> Forests:
    facts = 0, trees, depth, (len(content), zlib.crc32(content))
    return Forests._make([*(np.array([fact], np.int64) for fact in facts), column, value])


def _checksums(forests: Forests) -> np.ndarray:
    return np.array([zlib.crc32(array.data, zlib.crc32(array.dtype.str.encode())) for array in forests], np.int64)


def _joined(content: bytes, key: bytes, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Every tree's array under ``key``, end to end, and their lengths, which UBJSON puts first in eight bytes."""
    arrays = [rest[8 : 8 + 4 * int.from_bytes(rest[:8], "big")] for rest in content.split(key + b"#L")[1:]]
    return np.frombuffer(b"".join(arrays), dtype), np.array([len(array) // 4 for array in arrays], np.int64)
