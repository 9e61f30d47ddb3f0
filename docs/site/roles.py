"""Docstrings name things as :func:`nowcast.forecast`. In the site, a full name is a link, and others are code."""

import re

from griffe import Extension, Object

ROLE = re.compile(r":(?:func|class|meth|attr|mod):`~?([\w.]+)`")


class Roles(Extension):
    def on_instance(self, *, obj: Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = ROLE.sub(_as_markdown, obj.docstring.value)


def _as_markdown(role: re.Match[str]) -> str:
    return f"[`{role[1]}`][]" if role[1].startswith("nowcast.") else f"`{role[1]}`"
