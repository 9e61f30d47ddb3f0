import subprocess
import sys
from pathlib import Path

import pytest

from nowcast import NowcastError
from nowcast.io.files.output import atomic_output


def put(path, kind, text):
    if kind == "folder":
        path.mkdir()
        path = path / text
    path.write_text(text)


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


def test_output_appears_only_at_the_end(tmp_path):
    out = tmp_path / "new" / "x.csv"
    with atomic_output(out) as partial:
        assert partial == tmp_path / "new" / "x.csv.partial"
        partial.write_text("whole")
        assert not out.exists()
    assert contents(tmp_path) == {"new": False, "new/x.csv": "whole"}


def test_failure_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_output(tmp_path / "a" / "b" / "x") as partial:
        put(partial, "folder", "half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("old", ["file", "folder"])
@pytest.mark.parametrize("new", ["file", "folder"])
def test_old_output_survives_until_the_new_is_whole(tmp_path, old, new):
    out = tmp_path / "x"
    put(out, old, "old")
    before = contents(tmp_path)
    with pytest.raises(NowcastError, match="--overwrite"), atomic_output(out):
        pytest.fail("the work must not start")
    with pytest.raises(ZeroDivisionError), atomic_output(out, overwrite=True) as partial:
        put(partial, new, "new")
        raise ZeroDivisionError
    assert contents(tmp_path) == before
    with atomic_output(out, overwrite=True) as partial:
        put(partial, new, "new")
    assert contents(tmp_path) == ({"x": "new"} if new == "file" else {"x": False, "x/new": "new"})


def test_output_made_meanwhile_is_kept(tmp_path):
    with pytest.raises(NowcastError, match="already exists"), atomic_output(tmp_path / "x") as partial:
        partial.write_text("ours")
        (tmp_path / "x").write_text("theirs")
    assert contents(tmp_path) == {"x": "theirs"}


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        (".", "working directory"),
        ("..", "working directory"),
        ("~", "home"),
        ("data", "an input"),
        ("data/a.nc", "an input"),
        ("link", "an input"),
        ("in.zarr/ghi", "an input"),
        ("data/a.nc/x", "a file is in the way"),
    ],
)
def test_overwrite_spares_what_is_not_ours(tmp_path, monkeypatch, out, cause):
    for folder in ("home", "work/data", "work/in.zarr/ghi"):
        (tmp_path / folder).mkdir(parents=True)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    Path("data/a.nc").write_text("input")
    Path("in.zarr/zarr.json").write_text("{}")
    Path("link").symlink_to("data")
    before = contents(tmp_path)
    inputs = [None, ["data/*.nc"], Path("in.zarr")]
    with pytest.raises(NowcastError, match=cause), atomic_output(out, overwrite=True, inputs=inputs):
        pytest.fail("the work must not start")
    assert contents(tmp_path) == before


def test_second_writer_is_refused_until_the_first_dies(tmp_path):
    out = tmp_path / "x"
    script = (
        "import sys; from nowcast.io.files.output import atomic_output\n"
        "with atomic_output(sys.argv[1]) as partial: partial.mkdir(); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script, out], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        with pytest.raises(NowcastError, match="Another job"), atomic_output(out):
            pytest.fail("the work must not start")
        assert (tmp_path / "x.partial").is_dir()
        first.kill()
    with atomic_output(out) as partial:
        partial.write_text("second")
    assert contents(tmp_path) == {"x": "second"}
