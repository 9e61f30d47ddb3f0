"""A program written against any release still runs. tests/surface/make.py records what each release offered."""

import json
import re
from importlib import import_module
from pathlib import Path

import pytest

import nowcast
from tests.surface.make import MODULES, surface

RECORDS = Path(__file__).with_name("surface")


@pytest.mark.parametrize("release", sorted(file.stem for file in RECORDS.glob("*.json")))
def test_every_call_and_command_of_a_release_is_still_accepted(release):
    today = surface()
    for name, parts in json.loads((RECORDS / f"{release}.json").read_text()).items():
        for part, how in parts.items():
            assert today[name].get(part) in (how, how.removesuffix(", required")), f"{name}: {part} has changed"
        assert not [part for part, how in today[name].items() if part not in parts and "required" in how], name


def test_this_release_is_recorded():
    assert json.loads((RECORDS / f"{nowcast.__version__}.json").read_text()) == surface()


@pytest.mark.parametrize("module", MODULES)
def test_the_public_names_are_those_that_the_manual_promises(module):
    page = (RECORDS.parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    promised = re.findall(r"`(\w+)`", re.search(rf"^\| `{module}` \|(.*)", page, re.MULTILINE)[1])
    assert sorted(promised) == sorted(import_module(module).__all__)
