import pandas as pd
import pytest

from nowcast import NowcastError
from nowcast.io.files.fingerprint import fingerprint
from nowcast.io.files.output import resumable_output

JOB = {"--seed": 0, "--production": "abc"}


def interrupt(out):
    with pytest.raises(KeyboardInterrupt), resumable_output(out, JOB) as partial:
        (partial / "first").touch()
        raise KeyboardInterrupt


def test_an_interrupted_job_continues(tmp_path):
    interrupt(tmp_path / "out")
    (tmp_path / "out.partial.lock").touch()  # As a killed writer leaves it.
    with resumable_output(tmp_path / "out", JOB, resume=True) as partial:
        (partial / "second").touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["first", "out", "second"]


def test_stopped_work_goes_only_with_overwrite(tmp_path):
    out = tmp_path / "out"
    interrupt(out)
    with pytest.raises(NowcastError, match="--resume"), resumable_output(out, JOB):
        pass
    with pytest.raises(NowcastError, match="--seed changed"), resumable_output(out, JOB | {"--seed": 1}, resume=True):
        pass
    with pytest.raises(NowcastError, match="mistake"), resumable_output(out, JOB, resume=True):
        raise NowcastError("mistake")
    assert (tmp_path / "out.partial/first").exists()
    with resumable_output(out, JOB, overwrite=True):
        pass
    assert not list(out.iterdir())


def test_a_mistake_leaves_nothing_and_a_live_writer_is_respected(tmp_path):
    out = tmp_path / "new/out"
    with (
        pytest.raises(NowcastError, match="Another job"),
        resumable_output(out, JOB),
        resumable_output(out, JOB, resume=True),
    ):
        pass
    assert not list(tmp_path.iterdir())


def test_fingerprints_follow_the_inputs_and_not_the_output(tmp_path):
    out = tmp_path / "out"
    (tmp_path / "a.csv").write_text("1")
    before = fingerprint(tmp_path, out)
    interrupt(out)
    assert fingerprint(tmp_path, out) == before
    (tmp_path / "a.csv").write_text("12")
    assert fingerprint(tmp_path, out) != before
    table = pd.DataFrame({"power": [1.0, 2.0]})
    assert fingerprint(table, out) == fingerprint(table.copy(), out) != fingerprint(table * 2, out)
