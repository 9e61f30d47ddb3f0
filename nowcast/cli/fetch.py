"""The fetch command."""

from typing import Annotated

import typer

import nowcast
from nowcast.cli import flags
from nowcast.cli.app import command


@command()
def fetch(
    source: Annotated[str, typer.Argument(help="dwd, goes-east, goes-west or jaxa.")],
    out: Annotated[str, typer.Option(help="The Zarr archive to add frames to.")],
    bbox: flags.Bbox = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="The first time; by default 2 h back.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="The last time; by default the newest.")] = None,
    url: Annotated[str | None, typer.Option(metavar="ROOT", help="A mirror, in place of the provider's root.")] = None,
) -> None:
    """Download open data for a region."""
    nowcast.fetch(source, out, bbox=bbox, start=start, end=end, url=url)
