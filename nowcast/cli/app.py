"""The application, and the ``--config`` and ``--set`` that every command takes."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from nowcast.cli.reading import Reading
from nowcast.core.errors import NowcastError

app = typer.Typer(
    help="Ensemble nowcasts of sunlight and PV power from satellite fields.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def command(group: typer.Typer = app, name: str | None = None) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a command.

    A configuration key that names one of its flags fills that flag, unless the flag itself is given. The other keys
    reach the command's ``settings`` parameter, and are refused if it has none.
    """

    def register(function: Callable[..., None]) -> Callable[..., None]:
        own, reading = inspect.signature(function).parameters, inspect.signature(Reading).parameters

        @wraps(function)
        def run(context: typer.Context, config: Path | None, assignments: list[str] | None, **flags: Any) -> None:
            settings = context.meta.get("settings", {})
            if "settings" in own:
                flags["settings"] = settings
            elif settings:
                places = [str(config)] * bool(config) + ["--set"] * bool(assignments)
                raise NowcastError(
                    f"{context.command_path} has no setting {next(iter(settings))!r}. Remove it from "
                    f"{' or '.join(places)}; the keys are the flags that --help lists."
                )
            if "reading" in own:
                flags["reading"] = Reading(**{flag: flags.pop(flag) for flag in reading})
            function(**flags)

        groups: dict[str, Any] = {"settings": (), "reading": reading.values()}
        flags = [p.replace(kind=p.KEYWORD_ONLY) for key in own for p in groups.get(key, [own[key]])]
        parameters = [*flags, *inspect.signature(_shared_flags).parameters.values()]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        group.command(name)(run)
        return function

    return register


def _configure(context: typer.Context, param: typer.CallbackParam, value: Any) -> Any:
    """Runs for both flags before any other is parsed; the second call has all there is."""
    given = context.meta.setdefault("configuration", {})
    given[param.name] = value
    if len(given) == 2 and any(given.values()):
        from nowcast.io.config import read_config

        settings = read_config(given["config"], given["assignments"] or ())
        defaults = {}
        for flag in context.command.params:
            spellings = {option.lstrip("-").replace("-", "_") for option in flag.opts}
            for key in list(settings):  # In order, so that --set wins over the file's other spelling of a key.
                if (
                    key.replace("-", "_") in spellings
                    and flag.name not in given
                    and not isinstance(settings[key], dict)
                ):
                    defaults[flag.name] = _as_typed(settings.pop(key), many=flag.multiple or flag.nargs != 1)
        context.default_map, context.meta["settings"] = defaults, settings
    return value


def _as_typed(value: Any, many: bool) -> Any:
    """A YAML value as the text that would follow its flag, so that both pass the same checks."""
    if value is None:
        return None
    texts = [str(item) for item in (value if isinstance(value, list) else [value])]
    return texts if many else ",".join(texts)


def _shared_flags(
    *,
    context: typer.Context,
    config: Annotated[
        Path | None, typer.Option(help="YAML file of flags and settings.", is_eager=True, callback=_configure)
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="One setting; repeatable.", is_eager=True, callback=_configure),
    ] = None,
) -> None:
    """Only its signature is used."""
