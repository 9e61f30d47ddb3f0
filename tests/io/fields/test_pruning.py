from pathlib import Path

import pytest
import xarray as xr

import nowcast
from nowcast.io.fields.pruning import allow_pruning, prune_archive
from tests.skies import as_dataset, drifting_clouds

SKY = as_dataset(drifting_clouds(frames=8, shape=(4, 150)).repeat(2, axis=2))  # Two tiles a frame.
TIMES = SKY.indexes["time"]


@pytest.fixture(params=["0min", "11min"])
def archive(tmp_path, request):
    """Frames 0 and 1 are the user's, and the others a watcher's."""
    path = nowcast.ingest(SKY, tmp_path / "a.zarr", scan_delay=request.param)
    allow_pruning(path, TIMES[2:])
    return path


def assert_holds(archive, frames):
    fields = nowcast.open_fields(archive)
    quantity = fields.attrs["quantity"]
    xr.testing.assert_equal(fields[quantity], nowcast.open_fields(SKY)[quantity].isel(time=frames))
    return sorted({int(chunk.name.partition(".")[0]) for chunk in (archive / quantity).glob("[0-9]*")})


def test_only_a_watchers_old_frames_go_and_their_chunks_with_them(archive):
    assert prune_archive(archive, TIMES[5]) == 3
    assert assert_holds(archive, [0, 1, 5, 6, 7]) == [0, 1, 5, 6, 7]
    assert prune_archive(archive, TIMES[5]) == 0


def test_frames_that_the_user_ingests_stay_or_come_back(archive):
    prune_archive(archive, TIMES[4])
    nowcast.ingest(SKY.isel(time=[3, 4]), archive, append=True)
    prune_archive(archive, TIMES[7])
    assert assert_holds(archive, [0, 1, 3, 4, 7]) == [0, 1, 3, 4, 7]


def test_an_interrupted_pruning_reads_well_and_is_finished_by_the_next(archive, monkeypatch):
    unlink = Path.unlink

    def killed(path, **options):
        if path.name == "3.0.1":
            raise KeyboardInterrupt
        unlink(path, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "unlink", killed)
        prune_archive(archive, TIMES[5])
    assert 4 in assert_holds(archive, [0, 1, 5, 6, 7])
    prune_archive(archive, TIMES[5])
    assert assert_holds(archive, [0, 1, 5, 6, 7]) == [0, 1, 5, 6, 7]


def test_a_job_that_has_the_archive_open_never_reads_a_wrong_frame(archive):
    opened = nowcast.open_fields(archive)
    quantity = opened.attrs["quantity"]
    prune_archive(archive, TIMES[5])
    xr.testing.assert_equal(opened[quantity][7], nowcast.open_fields(SKY)[quantity][7])
    with pytest.raises(nowcast.NowcastError, match="missing"):
        opened[quantity][3].load()
