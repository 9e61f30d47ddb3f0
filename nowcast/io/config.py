"""Configuration: a YAML file, and ``key=value`` assignments on top of it."""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from nowcast.core.errors import NowcastError
from nowcast.core.limits import MOST_CONFIG_CHARACTERS, MOST_CONFIG_DEPTH
from nowcast.io.files.text import StrPath, open_text, read_text

_TAG = "tag:yaml.org,2002:"
_TOO_DEEP = f"nesting goes past the limit of {MOST_CONFIG_DEPTH} levels. Flatten it."


def _resolvers(*tags: str) -> dict[Any, list[Any]]:
    return {
        first: [(tag, form) for tag, form in resolvers if tag.removeprefix(_TAG) in tags]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


class _PastLimit(yaml.MarkedYAMLError):
    """Its problem ends with the fix."""


class _TextLoader(yaml.SafeLoader):
    """Every single value is text as it was typed, or None."""

    yaml_implicit_resolvers = _resolvers("null", "merge")

    def __init__(self, stream: str) -> None:
        super().__init__(stream)
        self._depth = 0
        self._extents: dict[yaml.Node, tuple[int, int]] = {}  # Levels and characters, with aliases written out.

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Measures each node while aliases are still references, which cost nothing."""
        mark, is_alias = self.peek_event().start_mark, self.check_event(yaml.AliasEvent)
        if self._depth > MOST_CONFIG_DEPTH:
            raise _PastLimit(problem=_TOO_DEEP, problem_mark=mark)
        self._depth += 1
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if is_alias and node not in self._extents:
            raise _PastLimit(problem="an alias lies inside its own anchor. Remove it.", problem_mark=mark)
        if not is_alias:
            self._extents[node] = self._measure(node)
        levels, characters = self._extents[node]
        if self._depth + levels > MOST_CONFIG_DEPTH:
            raise _PastLimit(problem=_TOO_DEEP, problem_mark=mark)
        if characters > MOST_CONFIG_CHARACTERS:
            problem = f"aliases expand past the limit of {MOST_CONFIG_CHARACTERS:,} characters. Use fewer."
            raise _PastLimit(problem=problem, problem_mark=mark)
        return node

    def _measure(self, node: yaml.Node) -> tuple[int, int]:
        if isinstance(node, yaml.ScalarNode):
            return 0, max(len(node.value), 1)
        children = [part for pair in node.value for part in pair] if isinstance(node, yaml.MappingNode) else node.value
        extents = [self._extents[child] for child in children]
        return 1 + max((levels for levels, _ in extents), default=0), 1 + sum(size for _, size in extents)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _TAG + "merge":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = _TAG + "str"
        return super().construct_mapping(node, deep)


class _Loader(_TextLoader):
    """Plain numbers too. YAML 1.1 would read ``010`` as 8, ``10:30`` as 630 and ``1e-3`` as text."""

    yaml_implicit_resolvers = _resolvers("bool", "null", "merge")


_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"[-+]?(0|[1-9]\d*(_\d+)*)$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _TAG + "float", re.compile(r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)$"), list("-+.0123456789")
)


def read_config(path: StrPath | None, assignments: Sequence[str] = (), *, as_text: bool = False) -> dict[str, Any]:
    """The mapping in a YAML file, overridden by ``key=value`` and ``section.key=value`` with YAML values.

    With ``as_text``, numbers and truth values stay as they were typed.
    """
    loader = _TextLoader if as_text else _Loader
    config = {} if path is None else _read_mapping(path, loader)
    assigned = set()
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        names = key.split(".")
        if not equals or not all(names):
            raise NowcastError(f"--set {assignment!r} is no assignment. Write it as key=value or section.key=value.")
        if len(names) > MOST_CONFIG_DEPTH:
            raise NowcastError(f"--set {names[0]}: {_TOO_DEEP}")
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
        section[names[-1]] = _parse_value(key, text, loader)
    return config


def _read_mapping(path: StrPath, loader: type[_TextLoader]) -> dict[str, Any]:
    with open_text(path) as stream:
        if len(stream.read(MOST_CONFIG_CHARACTERS + 1)) > MOST_CONFIG_CHARACTERS:
            raise NowcastError(
                f"{path} is longer than the limit of {MOST_CONFIG_CHARACTERS:,} characters for a configuration. "
                "Check that it is the right file, and put long lists in files of their own."
            )
    try:
        documents = [d for d in yaml.load_all(_plain_spaces(read_text(path)), loader) if d is not None]
    except NowcastError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        if isinstance(error, _PastLimit):
            raise NowcastError(f"{place}: {error.problem}") from None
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


def _parse_value(key: str, text: str, loader: type[_TextLoader]) -> Any:
    try:
        return yaml.load(text, loader)
    except _PastLimit as error:
        raise NowcastError(f"--set {key}: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise NowcastError(
            f"--set {key}: {text!r} is not a YAML value ({_problem(error)}). Put it in quotes."
        ) from None


def _problem(error: Exception) -> str:
    return getattr(error, "problem", None) or str(error).splitlines()[0]
