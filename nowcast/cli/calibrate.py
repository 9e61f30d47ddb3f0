"""The calibrate command."""

import shlex
from typing import Annotated

import typer

import nowcast
from nowcast.cli import flags
from nowcast.cli.app import command
from nowcast.cli.reading import Reading


@command()
def calibrate(
    forecasts: Annotated[list[str], typer.Argument(help="One store to calibrate, or a nowcast and an NWP to blend.")],
    *,
    truth: Annotated[list[str], typer.Option(metavar="FIELDS", help="The observed fields; repeatable.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="The model's folder to write.")],
    reading: Reading,
    overwrite: flags.Overwrite = False,
) -> None:
    """Learn a calibration, or a blend with NWP, from past forecasts.

    The flags from --variable to --scan-delay apply to --truth: give those that the forecasts were made with.
    """
    fields = reading.open(truth)
    folder = nowcast.calibrate(forecasts, fields, out, overwrite=overwrite)
    print(f"Wrote {folder}. Give it to nowcast forecast as --model {shlex.quote(str(folder))}")
