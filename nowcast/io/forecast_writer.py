"""Writing a forecast store, from any number of processes, so that a kill at any moment loses no finished init time.

Each init time is a *piece*: a folder of Zarr chunks that is drafted out of sight and appears by one rename. At the end
the chunks are renamed into their places, and only then is the metadata written that makes the folder a store. Until
that moment no Zarr reader can open it.
"""

import hashlib
import json
import math
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numcodecs import Blosc
from zarr.storage import MemoryStore

from nowcast.core.errors import NowcastError
from nowcast.core.names import ATTRS
from nowcast.core.times import show_time
from nowcast.io.forecast_store import FORMAT_ATTRS
from nowcast.io.output import write_whole

PIECES = ".work-*/pieces/*"  # A glob that matches while an unfinished store holds anything of worth.

_CHUNK_BYTES = 16 * 2**20
_COMPRESSOR = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)
_OPENERS = (".zmetadata", ".zgroup")  # Either lets a reader in.


class ForecastWriter:
    """Fills the store at ``path`` with forecasts for some or all of ``times``, or takes over an unfinished one.

    Copies of it may :meth:`write` in other processes. Copies of an earlier writer of the same store no longer can.
    """

    def __init__(self, path: Path, times: Iterable[pd.Timestamp]) -> None:
        self._path = path.absolute()
        self._stamps = np.unique(pd.DatetimeIndex(list(times)).as_unit("ns").to_numpy().astype("i8"))
        # The new name shuts out workers that outlived their job: they never make a missing parent folder.
        self._work = self._path / f".work-{uuid.uuid4().hex}"
        if earlier := next(self._path.glob(".work-*"), None):
            earlier.rename(self._work)
        shutil.rmtree(self._work / "drafts", ignore_errors=True)
        for folder in ("drafts", "pieces", "frames"):
            (self._work / folder).mkdir(parents=True, exist_ok=True)

    def missing(self) -> list[pd.Timestamp]:
        """The times that are still to be written: none, once :meth:`finish` has begun."""
        if self.finishing:
            return []
        return [pd.Timestamp(stamp) for stamp in self._stamps.tolist() if not self._piece(stamp).exists()]

    @property
    def finishing(self) -> bool:
        return (self._work / "plan.json").exists() or (self._path / ".zgroup").exists()

    def write(self, forecast: xr.Dataset) -> None:
        """Store one init time, whole or not at all. Writing it twice does no harm."""
        if not self._work.is_dir():
            raise NowcastError(
                f"A worker cannot see {self._path}. Give --out a folder on a file system that all workers share."
            )
        variables = _growing(forecast)
        layout = json.dumps({name: _describe(variable) for name, variable in variables.items()}).encode()
        key = hashlib.sha256(layout).hexdigest()
        if not (frame := self._work / "frames" / key).exists():
            with self._drafted(frame) as draft:
                (draft / "layout.json").write_bytes(layout)
                _write_files(draft, _zarr_files(_fixed_part(forecast), {}))
        with self._drafted(self._piece(forecast.indexes["init_time"].item().value)) as draft:
            (draft / ".frame").write_text(key)
            for name, variable in variables.items():
                _write_files(draft, _encoded_chunks(name, variable))

    def finish(self, skipped: Mapping[pd.Timestamp, str] | None = None) -> None:
        """Make a store of the times that were written, and note why the others were not. It can be begun again."""
        if not (self._path / ".zgroup").exists():
            if not (plan := self._work / "plan.json").exists():
                write_whole(plan, json.dumps(self._plan(skipped or {})).encode())
            self._assemble(**json.loads(plan.read_bytes()))
        shutil.rmtree(self._work)

    def _piece(self, stamp: int) -> Path:
        return self._work / "pieces" / str(stamp)

    @contextmanager
    def _drafted(self, target: Path) -> Iterator[Path]:
        draft = self._work / "drafts" / uuid.uuid4().hex
        draft.mkdir()
        try:
            yield draft
            try:
                draft.rename(target)
            except OSError:
                if not target.exists():  # Else another worker was first, with the same content.
                    raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _plan(self, skipped: Mapping[pd.Timestamp, str]) -> dict[str, Any]:
        """The earliest time settles the shapes, whichever was written first. NWP runs may differ in size."""
        written = [stamp for stamp in self._stamps.tolist() if self._piece(stamp).exists()]
        if not written:
            raise ValueError("A store needs at least one forecast.")
        keys = {stamp: (self._piece(stamp) / ".frame").read_text() for stamp in written}
        key = keys[written[0]]
        reasons = {time: reason for time, reason in skipped.items() if time.value not in keys}
        for stamp in written:
            if keys[stamp] != key:
                size, first = self._members(keys[stamp]), self._members(key)
                reasons[pd.Timestamp(stamp)] = (
                    f"This time gives {size} members, but the first in the store has {first}. Give --members "
                    f"{min(size, first)}, or NWP runs of one size."
                )
        return {
            "key": key,
            "stamps": [stamp for stamp in written if keys[stamp] == key],
            "skipped": {show_time(time): reason for time, reason in sorted(reasons.items())},
        }

    def _frame(self, key: str) -> xr.Dataset:
        return xr.load_dataset(self._work / "frames" / key, engine="zarr", zarr_format=2, decode_timedelta=True)

    def _members(self, key: str) -> int:
        return self._frame(key).sizes.get("member", 1)

    def _assemble(self, key: str, stamps: list[int], skipped: dict[str, str]) -> None:
        layout = json.loads((self._work / "frames" / key / "layout.json").read_bytes())
        for name in layout:
            (self._path / name).mkdir(exist_ok=True)
            for position, stamp in enumerate(stamps):
                if (chunks := self._piece(stamp) / name / "0").exists():  # Else moved already, or without values.
                    chunks.rename(self._path / name / str(position))
        fixed, times = self._frame(key).drop_encoding(), np.array(stamps, dtype="M8[ns]")
        fixed = fixed.assign_coords(
            init_time=("init_time", times, ATTRS["init_time"]),
            valid_time=(("init_time", "lead_time"), times[:, None] + fixed["lead_time"].values, ATTRS["valid_time"]),
        ).assign_attrs(FORMAT_ATTRS, status="complete", skipped=json.dumps(skipped))
        files = dict(_zarr_files(fixed, layout))
        _write_files(self._path, ((name, content) for name, content in files.items() if name not in _OPENERS))
        for name in _OPENERS:
            write_whole(self._path / name, files[name])


def _growing(forecast: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables that grow with the store. Times among them become CF numbers in one unit for all pieces."""
    variables = {}
    for name, variable in forecast.data_vars.items():
        if "init_time" in variable.dims:
            if variable.dtype.kind == "M":
                seconds = (variable - np.datetime64("1970-01-01", "ns")) / np.timedelta64(1, "s")
                variable = seconds.assign_attrs(variable.attrs, units="seconds since 1970-01-01")
            variables[str(name)] = variable.transpose("init_time", ...)
    return variables


def _fixed_part(forecast: xr.Dataset) -> xr.Dataset:
    fixed = forecast.drop_dims("init_time").drop_encoding()
    for name, variable in list(fixed.variables.items()):
        if variable.dtype.kind in "OT":
            fixed[name] = (variable.dims, np.array(variable.values.tolist(), dtype=str), variable.attrs)
    return fixed


def _describe(variable: xr.DataArray) -> dict[str, Any]:
    coordinates = {str(coord) for coord in variable.coords if coord not in variable.dims}
    if "lead_time" in variable.dims:
        coordinates.add("valid_time")
    attrs = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
    if coordinates:
        attrs["coordinates"] = " ".join(sorted(coordinates))
    attrs["_ARRAY_DIMENSIONS"] = list(map(str, variable.dims))
    return {"shape": variable.shape[1:], "chunks": _chunks(variable), "dtype": variable.dtype.str, "attrs": attrs}


def _chunks(variable: xr.DataArray) -> tuple[int, ...]:
    """One init time; if that is large, one lead time of it, and then tiles. Members always stay together."""
    sizes = {dim: max(size, 1) for dim, size in variable.sizes.items()}
    limit = _CHUNK_BYTES // variable.dtype.itemsize
    if math.prod(sizes.values()) > limit and "lead_time" in sizes:
        sizes["lead_time"] = 1
    places = [dim for dim in sizes if dim not in ("init_time", "lead_time", "member", "quantile")]
    while math.prod(sizes.values()) > limit and any(sizes[dim] > 1 for dim in places):
        longest = max(places, key=sizes.__getitem__)
        sizes[longest] = math.ceil(sizes[longest] / 2)
    return tuple(sizes.values())


def _encoded_chunks(name: str, variable: xr.DataArray) -> Iterator[tuple[str, bytes]]:
    """Zarr's own writer would make missing parents, and so let a stopped job's worker back in."""
    values, shape = variable.values, np.array(_chunks(variable))
    for index in np.ndindex(*-(-np.array(values.shape) // shape)):
        block = values[tuple(slice(at * size, (at + 1) * size) for at, size in zip(index, shape, strict=True))]
        if (lack := shape - block.shape).any():  # Chunks at an edge have the full size too.
            block = np.pad(block, [(0, count) for count in lack])
        yield "/".join([name, *map(str, index)]), _COMPRESSOR.encode(np.ascontiguousarray(block))


def _zarr_files(fixed: xr.Dataset, layout: Mapping[str, Any]) -> Iterator[tuple[str, bytes]]:
    """Every file of a store but the chunks of the variables in ``layout``."""
    files: dict[str, Any] = {}
    store = MemoryStore(files)
    # Zarr 2, because there text and consolidated metadata are part of the specification that every reader knows.
    fixed.to_zarr(store, mode="w-", zarr_format=2, consolidated=False)
    group = zarr.open_group(store, mode="r+", zarr_format=2, use_consolidated=False)
    for name, array in layout.items():
        group.create_array(
            name,
            shape=(fixed.sizes["init_time"], *array["shape"]),
            chunks=tuple(array["chunks"]),
            dtype=array["dtype"],
            fill_value=np.nan if np.dtype(array["dtype"]).kind == "f" else None,
            compressors=_COMPRESSOR,
            chunk_key_encoding={"name": "v2", "separator": "/"},  # One folder for each init time.
            attributes=array["attrs"],
        )
    zarr.consolidate_metadata(store, zarr_format=2)
    return ((name, content.to_bytes()) for name, content in files.items())


def _write_files(folder: Path, files: Iterable[tuple[str, bytes]]) -> None:
    """Make what is missing inside ``folder``, but never ``folder`` itself."""
    for name, content in files:
        for parent in reversed(Path(name).parents[:-1]):
            (folder / parent).mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
