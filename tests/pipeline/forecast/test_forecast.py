"""Every nowcaster, on the fields that break others."""

import numpy as np
import pandas as pd
import pvlib
import pytest
import torch
import xarray as xr

import nowcast
from nowcast.core.names import Quality
from nowcast.models.registry import NOWCASTERS
from tests.skies import NOON, STEP, as_dataset, drifting_clouds

every_model = pytest.mark.parametrize("model", [name for name in NOWCASTERS if name not in ("ifs-ens", "blend")])
moving_models = pytest.mark.parametrize("model", ["advection", "solarsteps", "solarsteps-pa", "solarsteps-paper"])


def run(fields, model="solarsteps", time=NOON, **options):
    fields = as_dataset(fields, time) if isinstance(fields, np.ndarray) else fields
    result = nowcast.forecast(fields, model, time, **{"steps": 4, "members": 4} | options).isel(init_time=0)
    assert np.isfinite(result.ghi).all()
    assert ((result.clearsky_index >= 0) & (result.clearsky_index < 2.5)).all()
    return result


def flagged(result, flag):
    return (result.quality.to_numpy() & flag) > 0


def error(result, truth):
    """Of the ensemble mean at the second lead, away from the edges."""
    return float(abs(result.clearsky_index[1].mean("member") - truth[5])[8:-8, 8:-8].mean())


def test_persistence_is_the_last_index_times_pvlibs_clear_sky():
    sky = drifting_clouds()
    result = run(sky, "persistence")
    assert result.sizes == {"lead_time": 4, "member": 1, "lat": 48, "lon": 64}
    assert result.valid_time[0] == NOON + STEP
    place = pvlib.location.Location(float(result.lat[5]), float(result.lon[7]), altitude=float(result.altitude[5, 7]))
    pressure = pvlib.atmosphere.alt2pres(place.altitude)
    clear = place.get_clearsky(pd.DatetimeIndex(result.valid_time, tz="UTC"), "simplified_solis", pressure=pressure)
    np.testing.assert_allclose(result.ghi[:, 0, 5, 7], sky[3, 5, 7] * clear.ghi, rtol=1e-4)
    assert not result.quality.any()


def test_without_a_time_it_starts_from_the_newest_frame():
    assert nowcast.forecast(as_dataset(drifting_clouds(frames=5)), "persistence").init_time == NOON + STEP


@every_model
@pytest.mark.parametrize("level", [0.0, 0.15, 1.0])
def test_a_flat_sky_stays_flat(model, level):
    result = run(np.full((4, 24, 32), level, dtype=np.float32), model)
    assert abs(result.clearsky_index.mean("member") - level).max() < 0.06
    assert abs(result.clearsky_index - level).max() < 0.2


@moving_models
@pytest.mark.parametrize("wind", [(2, 2), (2, -2), (-2, 2), (-2, -2)])
def test_clouds_move_with_the_wind_and_the_inflow_edge_is_flagged(model, wind):
    sky = drifting_clouds(wind)
    result = run(sky, model)
    assert error(result, sky) < 0.5 * error(run(sky, "persistence"), sky)
    upwind, downwind = (0, -1) if wind[1] > 0 else (-1, 0)
    assert flagged(result, Quality.INFLOW)[-1, 12:-12, upwind].all()
    assert not flagged(result, Quality.INFLOW)[-1, 12:-12, downwind].any()


@pytest.mark.parametrize("model", ["advection", "solarsteps", "solarsteps-paper"])
def test_still_clouds_stay(model):
    sky = drifting_clouds((0, 0))
    assert error(run(sky, model), sky) < 0.04


@every_model
def test_north_up_equals_south_up_and_the_future_is_never_read(model):
    fields = as_dataset(drifting_clouds())
    xr.testing.assert_equal(run(fields, model), run(fields.isel(lat=slice(None, None, -1), time=slice(4)), model))


@every_model
@pytest.mark.parametrize("gap", [np.s_[3, 20, 30], np.s_[3, 20], np.s_[:, :, :12], np.s_[3, 10:30]])
def test_gaps_are_filled_and_flagged(model, gap):
    sky = drifting_clouds()
    holed = sky.copy()
    holed[gap] = np.nan
    result = run(holed, model)
    assert flagged(result, Quality.FILLED)[:, np.isnan(holed[3])].all()
    assert not flagged(result, Quality.FILLED)[0, -3:, -3:].any()
    assert error(result, sky) < error(run(sky, model), sky) + 0.04


@moving_models
@pytest.mark.parametrize("frame", range(4))
def test_three_frames_suffice(model, frame):
    sky = drifting_clouds((2, 2))
    result = run(as_dataset(sky).drop_isel(time=frame), model)
    assert flagged(result, Quality.FRAME_MISSING).all()
    assert error(result, sky) < 0.5 * error(run(sky, "persistence"), sky)


@every_model
@pytest.mark.parametrize("frame", range(4))
def test_one_flat_frame_among_cloudy_ones(model, frame):
    sky = drifting_clouds()
    broken = sky.copy()
    broken[frame] = 0.6
    with pytest.warns(nowcast.NowcastWarning, match="a constant 0.6"):
        result = run(broken, model)
    assert flagged(result, Quality.FRAME_MISSING).all()
    broken[frame] = np.nan
    np.testing.assert_array_equal(result.ghi, run(broken, model).ghi)


def as_irradiance(time):
    fields = nowcast.open_fields(as_dataset(drifting_clouds(), time, spacing=0.15))
    return xr.Dataset(
        {"SIS": (fields.ghi.dims, fields.ghi.to_numpy(), {"units": "W m-2"})}, fields.drop_vars("altitude").coords
    )


@every_model
@pytest.mark.parametrize("clock", ["00:00", "03:00", "03:45", "18:30", "19:00"])
def test_dawn_dusk_and_night(model, clock):
    time = pd.Timestamp(f"2020-06-21 {clock}")
    fields = nowcast.open_fields(as_irradiance(time))
    result = run(fields, model, time)
    night = fields.ghi_clear[4:8].to_numpy() == 0
    np.testing.assert_array_equal(flagged(result, Quality.NIGHT), night)
    assert (result.ghi.max("member").to_numpy()[night] == 0).all()
    assert (result.ghi.max("member").to_numpy()[~night] > 0).all()
    assert flagged(result, Quality.DARK_INPUT)[0][fields.clearsky_index[3].isnull()].all()
    assert not flagged(result, Quality.FILLED | Quality.FRAME_MISSING).any()


def test_a_products_own_clear_sky_is_continued():
    fields = nowcast.open_fields(as_dataset(drifting_clouds((0, 0))))
    own = xr.Dataset({"SIS": 1.1 * fields.ghi, "SISC": 1.1 * fields.ghi_clear}).drop_attrs()
    own.SIS.attrs["units"] = own.SISC.attrs["units"] = "W m-2"
    result = run(own.isel(time=slice(4)), "persistence")
    assert result.attrs["clear_sky"] == "file"
    np.testing.assert_allclose(result.ghi[:, 0], own.SIS[4:8], rtol=1e-4)


@pytest.mark.parametrize("model", ["solarsteps", "solarsteps-pa", "solarsteps-paper"])
def test_the_seed_decides_each_member_whatever_the_ensembles_size(model):
    sky = drifting_clouds()
    four = run(sky, model, seed=3).ghi
    np.testing.assert_allclose(run(sky, model, seed=3, members=7).ghi[:, :4], four, atol=0.3)
    np.testing.assert_array_equal(run(sky, model, seed=3).ghi, four)
    assert abs(run(sky, model, seed=4).ghi - four).mean() > 0.5


@pytest.mark.parametrize("shape", [(2, 2), (3, 40), (9, 7), (65, 33)])
@pytest.mark.parametrize(("steps", "members"), [(1, 1), (24, 3)])
@pytest.mark.parametrize("spacing", [0.002, 0.5])
def test_any_size_of_grid_and_request(shape, steps, members, spacing):
    result = run(as_dataset(drifting_clouds(shape=shape), spacing=spacing), steps=steps, members=members)
    assert result.ghi.shape == (steps, members, *shape)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": NOON - 2 * STEP}, "too few frames"),
        ({"time": NOON + 9 * STEP}, "outside the archive"),
        ({"time": NOON + STEP / 3}, "nearest is at 2020-06-21T11:00Z"),
        ({"time": "06/07/2020 11:00"}, "is not a time"),
        ({"steps": 0}, "--steps is 0"),
        ({"seed": -1}, "--seed is -1"),
        ({"model": "solarstep"}, "one of solarsteps"),
        ({"device": "cuda:63"}, "--device cpu"),
        ({"settings": {"drif": 1}}, "did you mean 'drift'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(nowcast.NowcastError, match=message):
        nowcast.forecast(as_dataset(drifting_clouds()), **options)


def test_empty_frames_in_daylight_do_not_count():
    sky = drifting_clouds()
    sky[1:3] = np.nan
    with pytest.raises(nowcast.NowcastError, match="2 hold data"):
        run(sky)


def test_a_gpu_that_runs_out_of_memory_says_what_to_change(monkeypatch):
    def run_out(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("nowcast.models.baselines.Persistence.predict", run_out)
    with pytest.raises(nowcast.NowcastError, match=r"ran out of memory.*--members"):
        nowcast.forecast(as_dataset(drifting_clouds()), "persistence")
