import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

from nowcast import NowcastError, ingest, open_fields
from tests.field_samples import assert_reads_as, assert_same_fields, sample, save


def with_clear_sky(dataset):
    return dataset.assign(SISC=(dataset.SIS * 2).assign_attrs(units="W m-2"))


def as_index(dataset):
    return xr.Dataset({"clearsky_index": (dataset.SIS / 300).assign_attrs(units="1")})


@pytest.mark.parametrize(
    ("source", "options", "stored"),
    [
        (sample(), {"clear_sky": "ineichen", "label": "end", "bbox": (7.1, 46, 8, 47), "coarsen": 2}, {"ghi"}),
        (with_clear_sky(sample()), {}, {"ghi", "ghi_clear"}),
        (as_index(sample(freq="6h")), {}, {"clearsky_index"}),
        (sample(frames=1), {}, {"ghi"}),
        (sample(frames=8).assign(record_status=("time", [0, 1] * 4)), {}, {"ghi"}),
    ],
)
def test_an_archive_opens_as_its_source_does(tmp_path, source, options, stored):
    archive = ingest(source, tmp_path / "a.zarr", **options)
    assert_same_fields(open_fields(archive), open_fields(source, **options))
    assert set(xr.open_dataset(archive, engine="zarr")) == {*stored, "valid_pixels"}


def test_an_archive_keeps_the_heights_of_its_elevation_model(tmp_path):
    dem = save(xr.Dataset({"elevation": sample().SIS[0].drop_attrs() * 10}), tmp_path / "dem.nc")
    archive = ingest(sample(), tmp_path / "a.zarr", dem=dem)
    ingest(sample(frames=5), archive, dem=dem, append=True)
    np.testing.assert_allclose(open_fields(archive).altitude, sample().SIS[0] * 10, atol=0.01)


def test_appending_in_any_order_equals_ingesting_at_once(tmp_path):
    source, options = with_clear_sky(sample(frames=8)), {"bbox": (7.1, 46, 8, 47), "coarsen": 2}
    empty = source.isel(time=[4]).copy(deep=True)
    empty.SIS[:] = np.nan
    archive = ingest(empty, tmp_path / "a.zarr", append=True, **options)
    for frames in ([6], [0, 1, 2], [2, 3, 4, 5, 7], range(8)):
        ingest(source.isel(time=list(frames)), archive, append=True)
    assert_same_fields(open_fields(archive), open_fields(source, **options))
    assert zarr.open_group(archive)["time"].shape == (8,)


def test_an_archive_may_lie_in_the_folder_that_it_gathers(tmp_path):
    save(sample().isel(time=[0, 1]), tmp_path / "1.nc")
    archive = ingest(tmp_path, tmp_path / "a.zarr", coarsen=2)
    save(sample().isel(time=[2, 3]), tmp_path / "2.nc")
    assert_reads_as(open_fields(ingest(tmp_path, archive, append=True)), sample().coarsen(lat=2, lon=2).mean())


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (with_clear_sky(sample(lat=40)), {"append": True}, "different grid"),
        (as_index(sample()), {"append": True}, "holds clearsky_index"),
        (sample(), {"append": True}, "own clear sky"),
        (sample(), {"append": True, "coarsen": 2}, "made with --coarsen 1"),
        (sample(), {"append": True, "label": "end"}, "labelled"),
        (sample(), {}, "--overwrite"),
    ],
)
def test_refusals_leave_the_archive_alone(tmp_path, source, options, cause):
    archive = ingest(with_clear_sky(sample()), tmp_path / "a.zarr")
    with pytest.raises(NowcastError, match=cause):
        ingest(source, archive, **options)
    assert_reads_as(open_fields(archive), sample())
    assert list(tmp_path.iterdir()) == [archive]


def test_a_foreign_store_is_not_appended_to(tmp_path):
    with pytest.raises(NowcastError, match="not an archive"):
        ingest(sample(), save(sample(), tmp_path / "a.zarr"), append=True)


def test_an_append_that_dies_before_its_commit_changes_nothing(tmp_path, monkeypatch):
    def die(*_, **__):
        raise KeyboardInterrupt

    archive = ingest(sample(), tmp_path / "a.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(zarr, "consolidate_metadata", die)
        with pytest.raises(KeyboardInterrupt):
            ingest(sample("2024-07-01", frames=5, freq="5min"), archive, append=True)
    assert_reads_as(open_fields(archive), sample())
    assert xr.open_dataset(archive, engine="zarr").sizes["time"] == 4

    longer = sample(frames=6)
    longer.SIS[4] = np.nan
    fields = open_fields(ingest(longer, archive, append=True))
    assert_reads_as(fields, longer)
    assert fields.attrs["cadence"] == "15min"


def with_an_empty_frame():
    source = with_clear_sky(sample())
    source.SIS[1] = np.nan
    return source


def test_an_archive_that_lacks_any_file_is_refused_or_reads_the_same(tmp_path):
    source = with_an_empty_frame()
    archive = ingest(source, tmp_path / "a.zarr", label="end")
    whole, refused = open_fields(archive).load(), set()
    for file in sorted(path for path in archive.rglob("*") if path.is_file()):
        content = file.read_bytes()
        file.unlink()
        try:
            assert_same_fields(open_fields(archive).load(), whole)
        except NowcastError:
            refused.add(file.relative_to(archive).as_posix())
        file.write_bytes(content)
    assert refused >= {"ghi/0.0.0", "ghi/1.0.0", "ghi_clear/3.0.0", "time/0", "altitude/0.0", ".zattrs", ".zmetadata"}
    shutil.rmtree(archive / "ghi")
    with pytest.raises(NowcastError, match=r"a\.zarr.*chunk ghi/2\.0\.0 is missing"):
        open_fields(archive).ghi[2].load()


def test_a_copy_saved_with_xarray_is_read_but_not_added_to(tmp_path):
    source, copy = with_an_empty_frame(), tmp_path / "copy.zarr"
    xr.open_zarr(ingest(source, tmp_path / "a.zarr")).load().to_zarr(copy, zarr_format=2)
    assert not (copy / "ghi" / "1.0.0").exists()
    assert_reads_as(open_fields(copy), source)
    with pytest.raises(NowcastError, match="not an archive as"):
        ingest(with_clear_sky(sample(frames=6)), copy, append=True)


def test_opened_fields_protect_all_their_files(tmp_path):
    paths = [save(sample().isel(time=[frame]), tmp_path / str(frame) / "a.nc") for frame in range(2)]
    with pytest.raises(NowcastError, match="an input of this job"):
        ingest(open_fields(paths), tmp_path / "1", overwrite=True)


@pytest.mark.parametrize("first", [1, 3])
def test_frames_that_arrive_one_by_one_lose_their_jitter(tmp_path, first):
    source = sample(frames=6, freq="15min")
    jittered = source.assign_coords(time=source.time + np.array([-31, 4, -33, -35, 41, -35], "m8[s]"))
    archive = ingest(jittered.isel(time=range(first)), tmp_path / "a.zarr")
    for frame in [*range(first, 6), 4]:
        ingest(jittered.isel(time=[frame]), archive, append=True)
    assert_same_fields(open_fields(archive), open_fields(source))
    assert open_fields(archive).attrs["cadence"] == "15min"
