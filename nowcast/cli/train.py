"""The train command."""

import shlex
from typing import Annotated, Any

import typer

import nowcast
from nowcast.cli import flags
from nowcast.cli.app import command


@command()
def train(
    conf: Annotated[str, typer.Argument(help="A YAML file, or a preset such as crpsnet-small.")],
    *,
    data: Annotated[
        list[str], typer.Option(metavar="FIELDS", help="Zarr store, NetCDF file, folder or quoted glob; repeatable.")
    ],
    out: Annotated[str | None, typer.Option(metavar="DIR", help="The model's folder; else models/KIND/CONF.")] = None,
    nwp: Annotated[str | None, typer.Option(metavar="PATH", help="Past weather-model runs, for a corrector.")] = None,
    seed: flags.Seed = 0,
    device: flags.Device = "auto",
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the last checkpoint.")] = False,
    variable: flags.Variable = None,
    units: flags.Units = None,
    label: flags.Label = None,
    clear_sky: flags.ClearSky = "auto",
    dem: flags.Dem = None,
    bbox: flags.Bbox = None,
    coarsen: flags.Coarsen = 1,
    overwrite: flags.Overwrite = False,
    settings: dict[str, Any],
) -> None:
    """Train a network on an archive of fields.

    Change the configuration with --set, as in --set fit.minutes=30.
    """
    from nowcast.training.launch import launched_rank

    opened = nowcast.open_fields(
        data, variable=variable, units=units, label=label, clear_sky=clear_sky, dem=dem, bbox=bbox, coarsen=coarsen
    )
    opened.encoding["source"] = [*data, dem]  # What --overwrite must spare.
    folder = nowcast.train(
        conf, opened, out, nwp=nwp, settings=settings, seed=seed, device=device, resume=resume, overwrite=overwrite
    )
    if launched_rank() == 0:
        model = shlex.quote(str(folder)) + (" --nwp PATH" if nwp else "")
        print(f"Wrote {folder}. Next: nowcast forecast FIELDS --model {model} --out forecast.zarr")
