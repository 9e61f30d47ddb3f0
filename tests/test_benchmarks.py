"""The scripts in evaluate/ keep up with the package, and only those that read real data ask for it."""

import importlib
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import nowcast

FOLDER = Path(__file__).parents[1] / "evaluate"
SCRIPTS = sorted(path.stem for path in FOLDER.glob("*.py"))


@pytest.fixture(autouse=True)
def without_real_data(monkeypatch, tmp_path):
    monkeypatch.setenv("NOWCAST_DATA", str(tmp_path / "absent"))
    monkeypatch.syspath_prepend(FOLDER)
    yield
    for name in SCRIPTS:
        sys.modules.pop(name, None)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_imports_without_real_data(name):
    assert Path(importlib.import_module(name).__file__).parent == FOLDER


@pytest.mark.parametrize(("name", "missing"), [("skill", "test_times.txt"), ("peers", "seviri"), ("sites", "surfrad")])
def test_a_benchmark_on_real_data_names_what_is_missing(name, missing, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    with pytest.raises(SystemExit, match=f"{missing}.*Set NOWCAST_DATA"):
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")


def test_the_pysteps_peer_follows_moving_clouds_and_repeats_with_its_seed():
    fields, time = nowcast.synthetic_fields(shape=(48, 64)), "2026-06-21T10:00Z"
    peer = importlib.import_module("peers").Pysteps()
    first, again, still = (nowcast.forecast(fields, model, time, 2, 3) for model in (peer, peer, "persistence"))
    np.testing.assert_array_equal(first["ghi"], again["ghi"])
    assert nowcast.verify.crps(first["ghi"], fields["ghi"]) < nowcast.verify.crps(still["ghi"], fields["ghi"])
