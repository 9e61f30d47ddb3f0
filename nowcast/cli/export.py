"""The export command."""

from pathlib import Path
from typing import Annotated

import typer

import nowcast
from nowcast.cli.app import command
from nowcast.cli.flags import Overwrite, Timezone


@command()
def export(
    forecast: Annotated[str, typer.Argument(help="A forecast store made with --stations.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    timezone: Timezone = None,
    quantiles: Annotated[str, typer.Option(help="Fractions, separated by commas.")] = "0.05,0.25,0.5,0.75,0.95",
    overwrite: Overwrite = False,
) -> None:
    """Write station, zone and fleet quantiles as CSV."""
    try:
        fractions = [float(text) for text in quantiles.split(",")]
    except ValueError:
        raise nowcast.NowcastError(f"--quantiles {quantiles!r} is not a list such as 0.1,0.5,0.9.") from None
    print(f"Wrote {nowcast.export(forecast, out, timezone=timezone, quantiles=fractions, overwrite=overwrite)}")
