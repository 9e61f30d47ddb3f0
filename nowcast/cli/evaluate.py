"""The evaluate command."""

from typing import Annotated

import typer

import nowcast
from nowcast.cli import flags
from nowcast.cli.app import command


@command()
def evaluate(
    forecasts: Annotated[list[str], typer.Argument(help="Forecast stores, one for each model.")],
    *,
    truth: Annotated[list[str], typer.Option(metavar="FIELDS", help="The observed fields; repeatable.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder to write.")],
    bbox: flags.Bbox = None,
    variable: flags.Variable = None,
    units: flags.Units = None,
    label: flags.Label = None,
    coarsen: flags.Coarsen = 1,
    overwrite: flags.Overwrite = False,
) -> None:
    """Score forecasts against observed fields."""
    fields = nowcast.open_fields(truth, variable=variable, units=units, label=label, bbox=bbox, coarsen=coarsen)
    fields.encoding["source"] = truth  # What --overwrite must spare.
    summary = nowcast.evaluate(forecasts, fields, out=out, bbox=bbox, overwrite=overwrite)
    print(summary.to_string(index=False, float_format="{:.4g}".format))
    print(f"Wrote {out.rstrip('/')}/summary.csv.")
