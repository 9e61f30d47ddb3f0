import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from nowcast import NowcastError, NowcastWarning, open_fields
from nowcast.io.fields.parts import Part
from tests.field_samples import assert_reads_as, assert_same_fields, sample, save

pytestmark = pytest.mark.filterwarnings("error::nowcast.NowcastWarning")


def with_attrs(dataset, name="SIS", **attrs):
    dataset[name].attrs = attrs
    return dataset


def two_dimensional_axes(dataset, tilt=0.0):
    lat, lon = np.meshgrid(dataset.lat, dataset.lon, indexing="ij")
    plain = dataset.rename(lat="y", lon="x").drop_vars(["y", "x"])
    return plain.assign_coords(lat=(("y", "x"), lat + tilt * lon), lon=(("y", "x"), lon))


SPELLINGS = {
    **{"-".join(dims): lambda d, dims=dims: d.transpose(*dims) for dims in itertools.permutations(sample().SIS.dims)},
    "reversed": lambda d: d.isel(lat=slice(None, None, -1), lon=slice(None, None, -1)),
    "unsorted": lambda d: d.isel(time=[2, 0, 3, 1]),
    "repeated": lambda d: d.isel(time=[0, 1, 1, 2, 3]),
    "0-360": lambda d: d.assign_coords(lon=d.lon % 360).sortby("lon"),
    "long names": lambda d: d.rename(lat="Latitude", lon="Longitude", time="valid_time"),
    "only CF": lambda d: with_attrs(
        with_attrs(with_attrs(d, "lat", units="degrees_north"), "lon", standard_name="longitude"),
        standard_name="surface_downwelling_shortwave_flux_in_air",
        units="W/m²",
    ).rename(SIS="v", lat="a", lon="b", time="c"),
    "one level": lambda d: d.expand_dims(height=[2.0], axis=1),
    "2-D axes": two_dimensional_axes,
    "kilowatts": lambda d: with_attrs(d / 1000, units="kW m**-2"),
    "joules a second": lambda d: with_attrs(d, units="J m-2 s-1"),
    "units in words": lambda d: with_attrs(d, units="watts/meter^2"),
    "text times": lambda d: d.assign_coords(time=[f"2024-06-01T12:{m:02}+02:00" for m in (0, 15, 30, 45)]),
    "zoned units": lambda d: d.assign_coords(
        time=("time", [0, 15, 30, 45], {"units": "minutes since 2024-06-01 12:00:00+02:00"})
    ),
    "jitter": lambda d: d.assign_coords(time=d.time + pd.to_timedelta([-0.001, 11, -3, 0.4], unit="s").values),
    "big jitter": lambda d: d.assign_coords(time=d.time + pd.to_timedelta([29, 41, -35, 0], unit="s").values),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("stored", [False, True])
def test_every_spelling_reads_alike(tmp_path, spelling, stored):
    source = SPELLINGS[spelling](sample(lon=-0.2))
    fields = open_fields(save(source, tmp_path / "a.nc") if stored else source)
    assert_reads_as(fields, sample(lon=-0.2))
    assert fields.attrs["cadence"] == "15min"
    assert fields.time.dtype == "M8[ns]"
    assert {v.dtype.name for v in fields.values()} == {"float32"}


@pytest.mark.parametrize("version", [2, 3])
def test_packed_zarr(tmp_path, version):
    clean = sample()
    clean.SIS[0, 0, 0] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 100, "_FillValue": -999}
    assert_reads_as(
        open_fields(save(clean, tmp_path / "a.zarr", zarr_format=version, encoding={"SIS": packing})), clean
    )


def test_float_zarr_3_with_a_fill_value(tmp_path):
    clean = sample()
    clean.SIS[0, 0, 0] = np.nan
    assert_reads_as(open_fields(save(clean, tmp_path / "a.zarr", encoding={"SIS": {"_FillValue": -1.0}})), clean)


def test_values_outside_the_valid_or_the_possible_range_are_missing():
    source = with_attrs(sample(), units="W m-2", valid_max=1500)
    source.SIS[0, 0, 0], source.SIS[-1, -1, -1] = -999, 2000
    with pytest.warns(NowcastWarning, match="read as missing"):
        assert np.flatnonzero(open_fields(source).ghi.isnull()).tolist() == [0, 191]


@pytest.mark.parametrize("packing", [{"scale_factor": 0.1}, {"scale_factor": 0.01, "add_offset": 200.0}, None])
def test_a_valid_range_left_from_another_packing_hides_nothing(tmp_path, packing):
    source = with_attrs(sample(), units="W m-2", valid_range=np.int16([0, 1500 if packing else 250]))
    encoding = {"SIS": {"dtype": "int16", "_FillValue": -32768, **packing}} if packing else {}
    assert_reads_as(open_fields(save(source, tmp_path / "a.nc", encoding=encoding)), sample())


def test_text_times_in_classic_netcdf_and_an_array_without_a_name(tmp_path):
    source = SPELLINGS["text times"](sample()).SIS.rename(None)
    assert_reads_as(open_fields(save(source, tmp_path / "a.nc", format="NETCDF3_CLASSIC")), sample())


def test_across_the_date_line():
    clean = sample(lon=179.8)
    wrapped = clean.assign_coords(lon=(clean.lon + 180) % 360 - 180).sortby("lon")
    assert_reads_as(open_fields(wrapped), clean)
    assert_reads_as(open_fields(wrapped, bbox=(179.9, 40, -179.9, 50)), clean.isel(lon=slice(2, 7)))


def test_folders_globs_lists_and_urls(tmp_path):
    clean, folder = sample(), tmp_path / "sat [new]"
    late = save(clean.isel(time=[2, 3]), folder / "2024" / "05" / "a.nc")
    early = save(clean.isel(time=[0, 1]), folder / "2024" / "06" / "b.nc", format="NETCDF3_64BIT")
    (folder / "._a.nc").write_text("resource fork")
    (folder / "notes.txt").write_text("notes")
    memory, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    for path in (late, early):
        memory.pipe(f"{url}/{path.name}", path.read_bytes())
    clean.to_zarr(f"{url}.zarr", zarr_format=2)
    for source in (folder, f"{tmp_path}/*/**/*.nc", [late, early, late], f"file://{folder}", url, f"{url}.zarr"):
        assert_reads_as(open_fields(source), clean)


def test_linked_folders_and_generators(tmp_path):
    save(sample(), tmp_path / "disk" / "a.nc")
    (tmp_path / "all").mkdir()
    (tmp_path / "all" / "2024").symlink_to(tmp_path / "disk")
    (tmp_path / "disk" / "loop").symlink_to(tmp_path / "all")
    for source in (tmp_path / "all", tmp_path.glob("disk/*.nc"), pd.Series([tmp_path / "all"]), {tmp_path / "all"}):
        assert_reads_as(open_fields(source), sample())


def test_times_with_a_zone_become_utc():
    zoned = pd.DatetimeIndex(sample().time, tz="UTC").tz_convert("Asia/Tokyo")
    assert_reads_as(open_fields(sample().assign_coords(time=zoned)), sample())


def test_lone_frames_with_a_scalar_time(tmp_path):
    for index in range(4):
        save(sample().isel(time=index), tmp_path / f"{index}.nc")
    assert_reads_as(open_fields(tmp_path), sample())
    assert "cadence" not in open_fields(tmp_path / "0.nc").attrs


@pytest.mark.parametrize("freq", ["10s", "1min", "150s", "7min", "10min", "1h"])
def test_any_cadence_survives_float_days_and_gaps(tmp_path, freq):
    clean = sample(frames=9, freq=freq).isel(time=[0, 2, 3, 5, 8])
    path = save(clean, tmp_path / "a.nc", encoding={"time": {"units": "days since 1858-11-17", "dtype": "float64"}})
    assert_reads_as(open_fields(path), clean)
    assert open_fields(path).attrs["cadence"] == freq


def test_a_repeated_stamp_takes_the_fullest_copy():
    clean, holed = sample(), sample() + 1
    holed.SIS.attrs["units"] = "W m-2"
    holed.SIS[:, 0, 0] = np.nan
    with pytest.warns(NowcastWarning, match="repeated with different values"):
        np.testing.assert_array_equal(open_fields([holed, clean]).ghi[:, 3:], clean.SIS[:, 3:])
    assert_reads_as(
        open_fields([clean.where(False).assign(SIS=lambda d: d.SIS.assign_attrs(units="W m-2")), clean]), clean
    )


@pytest.mark.parametrize(("shifts", "label"), [((0, 15), "start"), ((-15, 0), "end"), ((-7.5, 7.5), "instant")])
def test_bounds_give_the_label_and_move_the_clear_sky(tmp_path, shifts, label):
    source, shifts = sample("2024-06-01T06:00"), pd.to_timedelta(shifts, unit="min")
    middle = open_fields(source.assign_coords(time=source.time + shifts.mean()))
    source["time_bnds"] = ("time", "nv"), source.time.values[:, None] + shifts.values
    fields = open_fields(save(source, tmp_path / "a.nc"))
    assert fields.attrs["label"] == label
    np.testing.assert_allclose(fields.ghi_clear, middle.ghi_clear, rtol=2e-3)


def test_bounds_that_xarray_has_decoded_still_give_the_label(tmp_path):
    source = with_attrs(sample(), "time", bounds="span")
    source["span"] = ("time", "nv"), source.time.values[:, None] + pd.to_timedelta([-15, 0], unit="min").values
    path = save(source, tmp_path / "a.nc", encoding={"time": {"units": "minutes since 2024-01-01"}})
    assert open_fields(xr.load_dataset(path, decode_coords="all")).attrs["label"] == "end"


def test_the_table_stands_in_for_lost_heights(tmp_path):
    fields = open_fields(sample())
    for altitude in (fields.altitude.where(fields.lat > 46.1), 500.0):
        assert_same_fields(open_fields(save(fields.assign_coords(altitude=altitude), tmp_path / "a.nc")), fields)


def test_crop_and_coarsen_match_xarray():
    source = sample(shape=(9, 11))
    source.SIS[0, 1, 2] = source.SIS[1, 1:3, 2:4] = np.nan
    expected = source.isel(lat=slice(1, 8), lon=slice(2, None)).coarsen(lat=2, lon=2, boundary="trim").mean()
    assert_reads_as(open_fields(source, bbox=(7.1, 46.05, 9, 46.35), coarsen=2), expected)


def test_lazy_indexing_equals_indexing_in_memory(tmp_path):
    path = save(sample(frames=7, lon=-0.2).pipe(SPELLINGS["0-360"]).pipe(SPELLINGS["reversed"]), tmp_path / "a.nc")
    lazy, loaded = pickle.loads(pickle.dumps(open_fields(path))), open_fields(path).load()

    def check(seed):
        random = np.random.default_rng(seed)
        key = {}
        for dim, size in lazy.sizes.items():
            start, stop = sorted(random.integers(size + 1, size=2))
            options = [slice(start, stop), slice(None, None, -2), int(start) - 1, random.integers(size, size=3)]
            key[dim] = options[random.integers(4)]
        xr.testing.assert_allclose(lazy.isel(key).load(), loaded.isel(key))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, range(60)))


def test_only_the_frames_and_window_asked_for_are_read(tmp_path, monkeypatch):
    for day in (1, 2, 3):
        save(sample(f"2024-06-0{day}T10:00"), tmp_path / f"{day}.nc")
    reads, read = [], Part.read

    def spy(part, layer, frames, rows, columns):
        reads.append((part.name[-4:], frames.tolist(), len(rows), len(columns)))
        return read(part, layer, frames, rows, columns)

    monkeypatch.setattr(Part, "read", spy)
    open_fields(open_fields(tmp_path)).isel(time=[0, 3, 9], lat=slice(2), lon=slice(3)).load()
    assert reads == [("1.nc", [0, 3], 2, 3), ("3.nc", [1], 2, 3)]


def test_open_fields_pass_through_and_save(tmp_path):
    fields = open_fields(sample(frames=8), clear_sky="ineichen", label="end")
    window = fields.isel(time=[0, 2], lat=slice(3))
    assert open_fields(window) is window
    assert open_fields(fields.isel(time=slice(None, None, 2))).attrs["cadence"] == "30min"
    for again in (fields.isel(lat=slice(None, None, -1)), save(fields, tmp_path / "a.nc")):
        assert_same_fields(open_fields(again), fields)


REFUSALS = {
    "accumulated": lambda d: with_attrs(d, units="J m**-2"),
    "accumulated energy": lambda d: with_attrs(d, units="kWh/m2"),
    "unknown units 'K'": lambda d: with_attrs(d, units="K"),
    "unknown units '1'": lambda d: with_attrs(d, units="1"),
    "no units": with_attrs,
    "--variable": lambda d: d.rename(SIS="thing"),
    "several variables": lambda d: d.assign(sds=d.SIS),
    "irregular": lambda d: d.isel(lon=[0, 1, 2, 4, 5]),
    "projected": lambda d: with_attrs(d.rename(lat="y", lon="x"), "y", units="km"),
    "projected or has no": lambda d: with_attrs(d.rename(lat="y", lon="x"), "y", standard_name="grid_latitude"),
    "not dates": lambda d: d.assign_coords(time=[0, 1, 2, 3]),
    "360_day": lambda d: d.assign_coords(
        time=("time", range(4), {"units": "days since 2000-1-1", "calendar": "360_day"})
    ),
    "'member' of 2": lambda d: d.expand_dims(member=2),
    "void": lambda d: d.assign(record_status=("time", [1] * 4)),
    "is a forecast": lambda d: d.assign_attrs(format="solar-nowcast forecast"),
    "version 99": lambda d: d.assign_attrs(format="solar-nowcast fields", format_version=99),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_the_file_and_the_cause(tmp_path, cause):
    with pytest.raises(NowcastError, match=rf"bad\.nc.*{cause}"):
        open_fields(save(REFUSALS[cause](sample()), tmp_path / "bad.nc"))


@pytest.mark.parametrize(
    "option",
    [
        {"bbox": (0, 0, 1, 1)},
        {"bbox": (7, 47, 8, 46)},
        {"coarsen": 0},
        {"coarsen": 7},
        {"label": "mid"},
        {"variable": "x"},
    ],
)
def test_bad_options(option):
    with pytest.raises(NowcastError, match=f"--{next(iter(option))}"):
        open_fields(sample(), **option)


def test_overrides():
    source = with_attrs(sample(name="thing"), "thing", units="J m-2")
    assert_reads_as(open_fields(source, variable="thing", units="W m-2"), sample())


def test_missing_empty_and_mixed_sources(tmp_path):
    for source, cause in ((tmp_path / "no", "does not exist"), (tmp_path, "holds no NetCDF"), ([], "No fields")):
        with pytest.raises(NowcastError, match=cause):
            open_fields(source)
    with pytest.raises(NowcastError, match="different grid"):
        open_fields([sample(), sample(lat=46.01)])


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_truncated_files(tmp_path, kind, unlimited):
    path = save(sample(), tmp_path / "cut.nc", format=kind, engine="netcdf4", unlimited_dims=unlimited)
    fields, whole = open_fields(path), path.read_bytes()
    assert_reads_as(fields, sample())
    for size in (0, 30, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        for attempt in (lambda: open_fields(path), lambda: fields.ghi[0].values):
            with pytest.raises(NowcastError, match=r"cut\.nc.*truncated"):
                attempt()


@pytest.mark.parametrize(
    ("content", "cause"), [(b"GRIB", "only `nowcast forecast --nwp`"), (b"PK\x03\x04", "Unpack it")]
)
def test_other_formats_are_not_called_damaged(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content + bytes(100))
    with pytest.raises(NowcastError, match=cause):
        open_fields(tmp_path / "a")


@pytest.mark.parametrize("kept", [0, 40, -1])
def test_a_damaged_chunk_is_named_when_it_is_read(tmp_path, kept):
    path = save(sample(), tmp_path / "a.zarr", zarr_format=2, encoding={"SIS": {"chunks": (1, 6, 8)}})
    (path / "SIS" / "2.0.0").write_bytes((path / "SIS" / "2.0.0").read_bytes()[:kept])
    fields = open_fields(path)
    assert float(fields.ghi[0, 0, 0]) == 100
    with pytest.raises(NowcastError, match=r"a\.zarr.*damaged"):
        fields.ghi[2].load()


def test_a_file_may_grow_but_not_shift_while_in_use(tmp_path):
    fields = open_fields(path := save(sample(), tmp_path / "a.nc"))
    save(sample(frames=6), path)
    assert_reads_as(fields, sample())
    save(sample("2024-06-02"), path)
    with pytest.raises(NowcastError, match="rewritten"):
        fields.ghi[0].load()
