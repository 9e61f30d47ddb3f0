"""Record this release's public arguments and flags: ``python -m tests.surface.make``.

The file of a published release is never made again: it stands for the programs that were written against it.
"""

import inspect
import json
from importlib import import_module
from pathlib import Path
from typing import get_args

import typer

import nowcast
from nowcast.cli import app

MODULES = (
    "nowcast",
    "nowcast.models",
    "nowcast.training",
    "nowcast.power",
    "nowcast.site",
    "nowcast.verify",
    "nowcast.report",
)
CONSTRUCTED = ("FieldsDataModule",)  # The classes whose constructor is promised too.


def surface():
    """For each function, class and command: how each of its parts is given, and whether it has to be."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing):
                own = [key for key in [*vars(thing), *inspect.get_annotations(thing)] if not key.startswith("_")]
                found[f"{module.__name__}.{name}"] = dict.fromkeys(sorted(own), "attribute")
                methods = [getattr(thing, key) for key in own if callable(getattr(thing, key, None))]
                found |= {f"{module.__name__}.{method.__qualname__}": _arguments(method) for method in methods}
                if name in CONSTRUCTED:
                    found[f"{module.__name__}.{name}.__init__"] = _arguments(thing.__init__)
            else:
                found[f"{module.__name__}.{name}"] = _arguments(thing)
    return found | _commands("nowcast", typer.main.get_command(app))


def _arguments(function):
    arguments = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            arguments |= dict.fromkeys(get_args(parameter.annotation)[0].__annotations__, "keyword")
        else:
            how = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"position {position}"
            arguments[parameter.name] = how + ", required" * (parameter.default is parameter.empty)
    return arguments


def _commands(name, command):
    found = {name: {flag.opts[0]: flag.param_type_name + ", required" * flag.required for flag in command.params}}
    for word, inner in getattr(command, "commands", {}).items():
        found |= _commands(f"{name} {word}", inner)
    return found


if __name__ == "__main__":
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in sorted(surface().items()))
    Path(__file__).with_name(f"{nowcast.__version__}.json").write_text(f"{{\n{lines}\n}}\n")
