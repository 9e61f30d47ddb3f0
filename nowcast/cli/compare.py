"""The compare command."""

from typing import Annotated, Any

import typer

import nowcast
from nowcast.cli import flags
from nowcast.cli.app import command
from nowcast.core.errors import NowcastError, flags_left_to_ingest

_EACH = " Once for both products, or twice, where auto leaves one to its file."


@command()
def compare(
    first: Annotated[str, typer.Argument(help="Fields: a store, a file, a folder or a quoted glob.")],
    second: Annotated[str, typer.Argument(help="The fields to subtract from them.")],
    *,
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder to write.")],
    spacing: Annotated[float | None, typer.Option(help="Of the common grid, in degrees; else the coarser.")] = None,
    bbox: flags.Bbox = None,
    dem: flags.Dem = None,
    variable: Annotated[list[str] | None, typer.Option(help=f"The irradiance or index variable.{_EACH}")] = None,
    units: Annotated[list[str] | None, typer.Option(help=f"Its units.{_EACH}")] = None,
    label: Annotated[list[str] | None, typer.Option(help=f"What a stamp marks: instant, start or end.{_EACH}")] = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Map how two satellite products differ."""
    from nowcast.report.compare import describe

    options = {"variable": variable, "units": units, "label": label}
    with flags_left_to_ingest("--bbox", "--dem", *(f"--{name}" for name in options)):
        products = [
            nowcast.open_fields(source, **{name: _choice(name, given, place) for name, given in options.items()})
            for place, source in enumerate((first, second))
        ]
    print(describe(nowcast.compare(*products, out=out, spacing=spacing, bbox=bbox, dem=dem, overwrite=overwrite)))
    print(f"\nOpen {out.rstrip('/')}/report.html in a browser.")


def _choice(name: str, given: list[str] | None, place: int) -> Any:
    if given and len(given) > 2:
        raise NowcastError(f"--{name} is given {len(given)} times. Give it once for both products, or once for each.")
    value = given[place % len(given)] if given else "auto"
    return None if value == "auto" else value
