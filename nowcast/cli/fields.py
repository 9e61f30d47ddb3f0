"""The inspect and ingest commands."""

from dataclasses import asdict
from typing import Annotated

import typer

import nowcast
from nowcast.cli import flags
from nowcast.cli.app import command
from nowcast.cli.reading import Reading


@command()
def inspect(
    path: Annotated[list[str], typer.Argument(help="Fields (stores, files, folders or globs), NWP, or one forecast.")],
    reading: Reading,
) -> None:
    """Say what fields, NWP files or a forecast hold, and how they are read."""
    print(nowcast.inspect(path, **asdict(reading)))


@command()
def ingest(
    fields: flags.Fields,
    out: Annotated[str, typer.Option(help="The Zarr archive to write.")],
    *,
    append: Annotated[bool, typer.Option("--append", help="Add new frames to the archive if it exists.")] = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    reading: Reading,
) -> None:
    """Gather fields into one Zarr archive that opens at once."""
    nowcast.ingest(
        fields, out, append=append, overwrite=overwrite, workers=workers, scheduler=scheduler, **asdict(reading)
    )
