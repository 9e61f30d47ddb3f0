"""The calibrate command."""

from typing import Annotated

import typer

import nowcast
from nowcast.cli import flags
from nowcast.cli.app import command


@command()
def calibrate(
    forecasts: Annotated[list[str], typer.Argument(help="One store to calibrate, or a nowcast and an NWP to blend.")],
    *,
    truth: Annotated[list[str], typer.Option(metavar="FIELDS", help="The observed fields; repeatable.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="The model's folder to write.")],
    variable: flags.Variable = None,
    units: flags.Units = None,
    label: flags.Label = None,
    clear_sky: flags.ClearSky = "auto",
    dem: flags.Dem = None,
    bbox: flags.Bbox = None,
    coarsen: flags.Coarsen = 1,
    overwrite: flags.Overwrite = False,
) -> None:
    """Learn a calibration, or a blend with NWP, from past forecasts.

    The flags from --variable to --coarsen apply to --truth: give those that the forecasts were made with.
    """
    fields = nowcast.open_fields(
        truth, variable=variable, units=units, label=label, clear_sky=clear_sky, dem=dem, bbox=bbox, coarsen=coarsen
    )
    fields.encoding["source"] = [*truth, dem]  # What --overwrite must spare.
    folder = nowcast.calibrate(forecasts, fields, out, overwrite=overwrite)
    print(f"The model is in {folder}. Give that folder to `nowcast forecast --model`.")
