import numpy as np
import pandas as pd
import pytest

from nowcast import NowcastError
from nowcast.core.grid import Grid
from nowcast.synthetic.nwp import planted_bias, synthetic_nwp
from nowcast.synthetic.weather import synthetic_fields


@pytest.fixture(scope="module")
def fields():
    return synthetic_fields(days=2, cadence="30min", shape=(12, 16), spacing=0.1)


def hourly(nwp):
    return nwp["ssrd"].diff("step").sortby("latitude") / 3600


def test_the_bias_is_the_one_that_is_reported(fields):
    added = (hourly(synthetic_nwp(fields, bias=0.1)) - hourly(synthetic_nwp(fields))).sel(time="2026-06-21T00")
    grid = Grid(added["latitude"].values, added["longitude"].values)
    planted = planted_bias(pd.date_range("2026-06-21", periods=24, freq="h"), grid, 0.1)
    np.testing.assert_allclose(added.mean("number"), planted, atol=0.5)
    assert np.ptp(planted[12]) > 30
    assert not planted[0].any()


def test_it_covers_the_fields_and_spreads_less_than_it_errs(fields):
    nwp = hourly(synthetic_nwp(fields)).rename(latitude="lat", longitude="lon")
    truth = fields["ghi"].resample(time="1h", label="right").mean()
    made = nwp.sel(time="2026-06-21T00").interp(lat=truth["lat"], lon=truth["lon"])
    error = made.mean("number").values - truth[:24].values
    assert np.isfinite(error).all()
    assert 0 < made.std("number").mean() < error.std() < truth.std()


def test_gaps_are_bridged_and_runs_that_meet_no_frame_are_left_out(fields):
    later = fields.assign_coords(time=fields["time"] + pd.Timedelta("10D"))
    holed = fields.combine_first(later).isel(time=np.r_[:20, 30:192])
    holed["ghi"][:, :4, :4] = np.nan
    nwp = synthetic_nwp(holed, members=2)
    assert np.isfinite(nwp["ssrd"]).all()
    assert not nwp.sel(time=slice("2026-06-24", "2026-06-29")).sizes["time"]
    with pytest.raises(NowcastError, match="no daylight"):
        synthetic_nwp(fields.isel(time=slice(3)))
