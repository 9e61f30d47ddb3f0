import numpy as np
import pytest

import nowcast
from nowcast.cli import main
from tests.field_samples import sample, save


def run(*arguments):
    with pytest.raises(SystemExit) as exit_:
        main([str(argument) for argument in arguments])
    return exit_.value.code


def test_ingest_then_inspect(tmp_path, capsys):
    source = sample(frames=8).isel(time=[0, 1, 4, 5, 7])
    source.SIS[:, :2, :6] = np.nan
    path, archive = save(source, tmp_path / "a.nc"), tmp_path / "a.zarr"
    assert run("ingest", path, "--out", archive, "--bbox", -7, 45, 7.26, 47, "--coarsen", 2) == 0
    assert run("inspect", archive) == 0
    printed = capsys.readouterr().out
    for fact in ("3 x 3 pixels", "5 frames", "15min", "2, with 3 frames absent", "33.3 %", "Solis", "instant"):
        assert fact in printed


def test_a_truncated_file_leaves_no_archive(tmp_path, capsys):
    path = save(sample(), tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:-100])
    assert run("ingest", path, "--out", tmp_path / "a.zarr") == 2
    assert "a.nc cannot be read; it is truncated" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [path]


def test_inspect_knows_a_forecast(tmp_path, capsys):
    path = save(sample(), tmp_path / "a.nc")
    assert run("forecast", path, "--out", tmp_path / "f.zarr", "--model", "persistence", "--steps", 2) == 0
    summary = nowcast.inspect(tmp_path / "f.zarr")
    assert (summary.kind, summary.facts["model"]) == ("forecast", "persistence")
    assert summary.facts["lead times"] == "2, from 15min to 30min"
