"""The demo command."""

from pathlib import Path
from typing import Annotated

import typer

import nowcast
from nowcast.cli.app import command
from nowcast.cli.flags import Overwrite


@command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("demo"), overwrite: Overwrite = False
) -> None:
    """Forecast a synthetic day and fleet, and show them on a page."""
    print(f"Open {nowcast.demo(out, overwrite=overwrite)} in a browser.")
