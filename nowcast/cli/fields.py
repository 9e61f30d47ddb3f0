"""The inspect and ingest commands."""

from typing import Annotated

import typer

import nowcast
from nowcast.cli import flags
from nowcast.cli.app import command


@command()
def inspect(
    path: Annotated[list[str], typer.Argument(help="Fields (stores, files, folders or globs), or one forecast.")],
    variable: flags.Variable = None,
    units: flags.Units = None,
    label: flags.Label = None,
    clear_sky: flags.ClearSky = "auto",
    dem: flags.Dem = None,
    bbox: flags.Bbox = None,
    coarsen: flags.Coarsen = 1,
) -> None:
    """Say what fields or a forecast hold, and how they are read."""
    print(
        nowcast.inspect(
            path, variable=variable, units=units, label=label, clear_sky=clear_sky, dem=dem, bbox=bbox, coarsen=coarsen
        )
    )


@command()
def ingest(
    fields: flags.Fields,
    out: Annotated[str, typer.Option(help="The Zarr archive to write.")],
    append: Annotated[bool, typer.Option("--append", help="Add new frames to the archive if it exists.")] = False,
    overwrite: flags.Overwrite = False,
    bbox: flags.Bbox = None,
    coarsen: flags.Coarsen = 1,
    variable: flags.Variable = None,
    units: flags.Units = None,
    label: flags.Label = None,
    clear_sky: flags.ClearSky = "auto",
    dem: flags.Dem = None,
) -> None:
    """Gather fields into one Zarr archive that opens at once."""
    nowcast.ingest(
        fields,
        out,
        append=append,
        overwrite=overwrite,
        variable=variable,
        units=units,
        label=label,
        clear_sky=clear_sky,
        dem=dem,
        bbox=bbox,
        coarsen=coarsen,
    )
