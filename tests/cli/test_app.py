import subprocess
import sys
from pathlib import Path
from typing import Annotated

import pytest
import typer

import nowcast
from nowcast import cli
from nowcast.cli import flags
from nowcast.cli.app import command


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Runs one of two toy commands, and gives what it was called with, or else its error."""
    app, called = typer.Typer(rich_markup_mode=None), {}
    monkeypatch.setattr(cli, "app", app)
    monkeypatch.chdir(tmp_path)

    @command(app)
    def tunable(
        *,
        out: Annotated[str, typer.Option()],
        settings: dict,
        steps: int = 8,
        time: list[str] | None = None,
        clear_sky: flags.ClearSky = "auto",
        bbox: flags.Bbox = None,
        overwrite: flags.Overwrite = False,
    ):
        called.update(locals())

    @command(app)
    def plain(fields: flags.Fields, steps: int = 8):
        called.update(locals())

    def invoke(line, config=None):
        if config is not None:
            Path("c.yaml").write_text(config)
        with pytest.raises(SystemExit) as stop:
            cli.main(line.split())
        assert stop.value.code == (0 if called else 2)
        return called or capsys.readouterr().err

    return invoke


@pytest.mark.parametrize(
    ("line", "steps"),
    [
        ("", 8),
        ("--config c.yaml", 1),
        ("--set steps=2", 2),
        ("--config c.yaml --set steps=2", 2),
        ("--set steps=2 --config c.yaml", 2),
        ("--steps 3 --config c.yaml --set steps=2", 3),
        ("--config c.yaml --steps 8", 8),
    ],
)
def test_flag_beats_set_beats_file_beats_default(run, line, steps):
    called = run(f"tunable --out x {line}", "steps: 1")
    assert (called["steps"], called["settings"]) == (steps, {})


@pytest.mark.parametrize("key", ["clear_sky", "clear-sky"])
def test_file_fills_flags_of_every_kind(run, key):
    called = run(
        "tunable --config c.yaml",
        f"out: 007\ntime: 2026-06-21T10:00Z\n{key}: solis\nbbox: [-1, 2.5, 3, 4]\noverwrite: true",
    )
    expected = {"out": "007", "time": ["2026-06-21T10:00Z"], "clear_sky": "solis", "bbox": (-1, 2.5, 3, 4)}
    assert {name: called[name] for name in expected} == expected
    assert called["overwrite"] is True


@pytest.mark.parametrize(("in_file", "in_set"), [("clear_sky", "clear-sky"), ("clear-sky", "clear_sky")])
def test_set_beats_the_file_however_the_key_is_spelled(run, in_file, in_set):
    called = run(f"tunable --out x --config c.yaml --set {in_set}=ineichen", f"{in_file}: solis")
    assert (called["clear_sky"], called["settings"]) == ("ineichen", {})


@pytest.mark.parametrize("name", ["2026_06", "1.10", "1e3", "no"])
@pytest.mark.parametrize("line", ["--config c.yaml", "--set out={}"])
def test_a_name_that_yaml_takes_for_a_number_stays_as_typed(run, line, name):
    assert run(f"tunable {line.format(name)}", f"out: {name}")["out"] == name


def test_empty_value_leaves_the_default(run):
    called = run("tunable --out x --config c.yaml", "steps:\noverwrite: false")
    assert (called["steps"], called["overwrite"]) == (8, False)


def test_file_gives_arguments(run):
    assert run("plain --config c.yaml", "fields: [a.nc, b.nc]")["fields"] == ["a.nc", "b.nc"]


def test_other_keys_are_settings(run):
    called = run("tunable --out x --config c.yaml --set motion.scale=2", "motion: {scale: 1, smooth: 0.5}")
    assert called["settings"] == {"motion": {"scale": 2, "smooth": 0.5}}


@pytest.mark.parametrize(
    ("line", "config", "cause"),
    [
        ("--set stepz=2", None, "no setting 'stepz'. Remove it from --set"),
        ("--config c.yaml", "stepz: 2", "no setting 'stepz'. Remove it from c.yaml"),
        ("--config c.yaml --set stepz=2", "steps: 2", "--set"),
        ("--config c.yaml", "steps: many", "--steps"),
        ("--config c.yaml", "steps: 2.5", "--steps"),
        ("--config absent.yaml", None, "absent.yaml"),
        ("--set steps", None, "key=value"),
    ],
)
def test_mistakes_exit_2_with_the_cause(run, line, config, cause):
    assert cause in run(f"plain a.nc {line}", config)


@pytest.mark.parametrize("arguments", [["--help"], ["forecast", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "nowcast", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage: nowcast" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "xarray", "torch", "zarr", "matplotlib", "pysteps", "cv2"}


def test_the_version_is_printed_without_a_command(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"solar-nowcast {nowcast.__version__}\n"


def test_verbose_adds_the_options_and_the_traceback_to_that_run_alone(tmp_path, capsys):
    for root_flags in (["--verbose"], []):
        with pytest.raises(SystemExit, match="2"):
            cli.main([*root_flags, "inspect", str(tmp_path / "absent.nc")])
        printed = capsys.readouterr().err
        assert printed.splitlines()[-1].startswith("Error: ")
        assert ("Traceback" in printed) == ("'coarsen': 1" in printed) == bool(root_flags)
