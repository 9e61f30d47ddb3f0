"""The fields of a long batch, which one damaged file among years of them must not stop."""

from dataclasses import asdict
from typing import Any

import xarray as xr

from nowcast.core.errors import warn
from nowcast.core.progress import track
from nowcast.io.fields import open_fields
from nowcast.io.fields.containers import Unreadable
from nowcast.io.fields.dataset import FieldOptions
from nowcast.io.fields.parts import scan
from nowcast.io.fields.products import OtherProduct
from nowcast.io.fields.sources import describe_source, find_sources

_FILES_IN_WARNINGS = 10


def open_readable(source: Any, reading: FieldOptions, *, strict: bool) -> tuple[xr.Dataset, dict[str, str]]:
    """The fields in the files that can be opened, and the fault of each other file. It is an error if none can.

    With ``strict``, any such file is: it may hold the very frame that a single forecast is wanted from.
    """
    try:
        return open_fields(source, **asdict(reading)), {}
    except Unreadable:
        if strict:
            raise
        readable, faults, files = [], {}, find_sources(source)
        for file in track(files, "Looking for damaged files", len(files)):
            try:
                scan(file, reading.variable, reading.units, own_clear_sky=False)
                readable.append(file)
            except OtherProduct:
                readable.append(file)  # To be passed over with its note.
            except Unreadable as fault:
                faults[file.name] = str(fault)
        if not readable:
            raise
    for reason in list(faults.values())[:_FILES_IN_WARNINGS]:
        warn(f"{reason} The batch goes on without it.")
    return open_fields(readable, **asdict(reading)).assign_attrs(source=describe_source(source)), faults
