"""The demo command."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import nowcast
from nowcast.cli.app import command
from nowcast.cli.flags import Overwrite


@command()
def demo(
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder to write.")] = "demo", overwrite: Overwrite = False
) -> None:
    """Run the whole chain on synthetic weather, and compare four models."""
    report = nowcast.demo(out, overwrite=overwrite)
    print(f"To serve a replay of its morning: nowcast serve {shlex.quote(str(Path(out, 'live')))}")
    print(
        f"Open these in a browser.\nA tour of the chain:   {Path(out, 'index.html')}\nThe evaluation report: {report}"
    )
