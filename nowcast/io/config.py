"""Configuration: a YAML file, and ``key=value`` assignments on top of it."""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from nowcast.core.errors import NowcastError
from nowcast.io.text import StrPath, read_text

_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """Plain numbers and text. YAML 1.1 would read ``010`` as 8, ``10:30`` as 630 and ``1e-3`` as text."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, form) for tag, form in resolvers if tag.removeprefix(_TAG) in ("bool", "null", "merge")]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _TAG + "merge":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = _TAG + "str"
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"[-+]?(0|[1-9]\d*(_\d+)*)$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _TAG + "float", re.compile(r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)$"), list("-+.0123456789")
)


def read_config(path: StrPath | None, assignments: Sequence[str] = ()) -> dict[str, Any]:
    """The mapping in a YAML file, overridden by ``key=value`` and ``section.key=value`` with YAML values."""
    config = {} if path is None else _read_mapping(path)
    assigned = set()
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        names = key.split(".")
        if not equals or not all(names):
            raise NowcastError(f"--set {assignment!r} is no assignment. Write it as key=value or section.key=value.")
        if key in assigned:
            raise NowcastError(f"--set gives {key!r} twice. Keep one.")
        assigned.add(key)
        section = config
        for name in names[:-1]:
            inner = section.get(name)
            if not isinstance(inner, dict | None):
                raise NowcastError(f"--set {key}: {name!r} is a single value, not a section. Set {name} itself.")
            section[name] = dict(inner or {})  # A copy, as a YAML anchor may share it with another section.
            section = section[name]
        section[names[-1]] = _parse_value(key, text)
    return config


def _read_mapping(path: StrPath) -> dict[str, Any]:
    try:
        documents = [d for d in yaml.load_all(_plain_spaces(read_text(path)), _Loader) if d is not None]
    except NowcastError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise NowcastError(
            f"{place}: {_problem(error)}. Write one 'key: value' a line, each key once, indented with spaces."
        ) from None
    if len(documents) > 1:
        raise NowcastError(f"{path} holds {len(documents)} YAML documents. Remove the '---' between them.")
    if documents and not isinstance(documents[0], dict):
        raise NowcastError(
            f"{path} is not a YAML mapping. Write one 'key: value' a line, with a space after the colon."
        )
    return documents[0] if documents else {}


def _plain_spaces(text: str) -> str:
    """Text pasted from a page has no-break spaces, which YAML takes for letters; and it refuses a trailing tab."""
    return re.sub(r"(?m)(?<=:)\t+|\t+(?= *(#|$))", " ", text.replace("\xa0", " "))


def _parse_value(key: str, text: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        raise NowcastError(
            f"--set {key}: {text!r} is not a YAML value ({_problem(error)}). Put it in quotes."
        ) from None


def _problem(error: Exception) -> str:
    return getattr(error, "problem", None) or str(error).splitlines()[0]
