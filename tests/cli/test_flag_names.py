"""A message names only flags that exist. The fixture ``flags_exist`` checks those that the other tests bring up."""

import ast
from pathlib import Path

import pytest

import nowcast
from nowcast import NowcastError, cli
from tests.flag_names import commands, flags_in, foreign_flags

SOURCE = Path(nowcast.__file__).parent
SITE = ("site fit", "site forecast", "site benchmark")
# Code that several commands share, and the commands that run it.
CALLERS = {
    "io/series/meters.py": ("forecast", "watch"),
    "io/tables": ("forecast", "watch", "horizon", "power fit", "site benchmark"),
    "io/series": ("power fit", "evaluate", *SITE),
    "io/site": SITE,
    "site/frame": SITE,
    "io/forecast/store.py": ("forecast", "export", "evaluate", "calibrate"),
    "io/stores/manifest.py": ("forecast", "watch", "power fit", "site forecast"),
    "io/fields/containers.py": ("inspect", "ingest", "forecast", "evaluate"),
    "pipeline/evaluate": ("evaluate",),
    "verify": ("evaluate",),
    "pipeline/power/fit.py": ("power fit",),
    "pipeline/power/horizon.py": ("horizon",),
}
# The series reader is told by its caller whether it has these: see ReadOptions.
TOLD = {"io/series/options.py": {"--power-units"}} | {
    f"io/series/{name}.py": {"--columns"} for name in ("layout", "meaning", "records")
}


def texts(path):
    """Each string of a file but the docstrings, with the parts of an f-string joined."""
    nodes = [ast.parse(path.read_text(encoding="utf-8"))]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.JoinedStr):
            yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
            nodes.extend(ast.iter_child_nodes(node))


def test_every_flag_in_the_source_exists_on_the_commands_that_reach_it():
    anywhere, faults = set().union(*commands().values()), []
    assert all((SOURCE / part).exists() for part in CALLERS)
    for path in SOURCE.rglob("*.py"):
        name = path.relative_to(SOURCE).as_posix()
        callers = next((callers for part, callers in CALLERS.items() if name.startswith(part)), ())
        for text in filter(flags_in, texts(path)):
            unknown = {flag for flag in flags_in(text) - anywhere if f"{flag}X" not in text}
            foreign = unknown.union(*(foreign_flags(text, command) for command in callers)) - TOLD.get(name, set())
            faults += [f"{name}: {flag} in {text!r}" for flag in foreign]
    assert not faults, "\n".join(faults)


def test_a_foreign_flag_fails_the_test_that_brings_it_up(monkeypatch):
    def refuse(*_, **__):
        raise NowcastError("Give --power-units.")

    monkeypatch.setattr(nowcast, "horizon", refuse)
    with pytest.raises(AssertionError, match="nowcast horizon has no"):
        cli.main(["horizon", "--stations", "a", "--dem", "b", "--out", "c"])


def test_power_fit_sends_the_flags_of_fields_to_ingest(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fields = nowcast.synthetic_fields(shape=(2, 2))[["ghi"]]
    fields["ghi"].attrs["units"] = "furlongs"
    fields.drop_attrs(deep=False).to_netcdf("f.nc")
    Path("s.csv").write_text("id,lat,lon\na,48,2\n")
    with pytest.raises(SystemExit):
        cli.main(["power", "fit", "--stations", "s.csv", "--production", "s.csv", "--irradiance", "f.nc", "--out", "o"])
    assert "`nowcast ingest`" in capsys.readouterr().err
