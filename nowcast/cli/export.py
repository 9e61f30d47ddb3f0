"""The export command."""

from typing import Annotated

import typer

import nowcast
from nowcast.cli.app import command
from nowcast.cli.flags import Overwrite, Timezone


@command()
def export(
    forecast: Annotated[str, typer.Argument(help="A forecast store made with --stations.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="The CSV file to write.")],
    timezone: Timezone = None,
    quantiles: Annotated[
        str | None, typer.Option(help="Fractions; by default the store's, or 0.05,0.25,0.5,0.75,0.95.")
    ] = None,
    interval: Annotated[
        str | None, typer.Option(metavar="TIME", help="Write energy in kWh for each such period, as 15min or 1h.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write station, zone and fleet quantiles as CSV."""
    path = nowcast.export(forecast, out, timezone=timezone, quantiles=quantiles, overwrite=overwrite, interval=interval)
    print(f"Wrote {path}")
