"""What must hold for every registered method, on thirty synthetic days with gaps."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from nowcast.site.fitted import fit_frame, forecast_frame
from nowcast.site.frame import read_frame
from nowcast.site.methods.registry import METHODS, load_method
from nowcast.site.model import SiteModel
from nowcast.site.request import parse_quantiles
from tests.site_samples import PLACE, sunlight, temperature

LEADS = [pd.Timedelta("1h"), pd.Timedelta("3h")]
LEVELS = parse_quantiles([0.1, 0.5, 0.9])
SMALL = {
    "best": {"networks": 2, "width": 8, "epochs": 2, "trees": 10},
    "bnn": {"hidden": [2], "iterations": 5},
    "elm": {"inputs": 24, "hidden": 20, "draws": 2},
    "qr": {"order": 4},
    "bootstrap-ar": {"replicates": 20},
}

CASES = [(name, "sunlight") for name in METHODS] + [(name, "temperature") for name in METHODS if name != "clear-sky"]

pytestmark = pytest.mark.parametrize(("name", "kind"), CASES)


@cache
def frame_of(kind):
    series = sunlight(36) if kind == "sunlight" else temperature(36)
    series = series.mask(np.random.default_rng(1).random(len(series)) < 0.03)
    series.iloc[200:230] = series.iloc[750:780] = np.nan
    return read_frame(series, {"label": "instant"} | (PLACE if kind == "sunlight" else {}))


@cache
def fitted(name, kind):
    return fit_frame(name, load_method(name, SMALL.get(name)), frame_of(kind).iloc[: 30 * 24], LEADS, 0)


def numbers(table):
    return table[["value", *LEVELS]].to_numpy()


def test_later_observations_change_no_earlier_forecast(name, kind):
    frame, model, random = frame_of(kind), fitted(name, kind), np.random.default_rng(2)
    before = forecast_frame(model, frame, LEVELS)
    for cut in (10, 30 * 24 + 11, *random.integers(24, len(frame) - 24, 2)):
        values = frame["value"].to_numpy().copy()
        values[cut:] = random.permutation(values[cut:]) * 1.5 + 1  # The gaps move too.
        after = forecast_frame(model, frame.assign(value=values), LEVELS)
        earlier = (before["valid_time"] - before["lead_time"] < frame.index[cut]).to_numpy()
        np.testing.assert_allclose(numbers(after)[earlier], numbers(before)[earlier], rtol=1e-6, atol=1e-6)


def test_every_stamp_gets_a_sound_forecast(name, kind):
    frame, model = frame_of(kind), fitted(name, kind)
    # The method's own, since the wrapper would cover a hole with persistence.
    own = model.method.predict(model.states[0]["method"], frame, 1, list(LEVELS.values()))
    assert np.isfinite(own.value[frame["day"]]).all()
    values = numbers(forecast_frame(model, frame, LEVELS)).reshape(len(LEADS), len(frame), -1)
    assert np.isfinite(values).all()
    assert (np.diff(values[..., 1:]) >= 0).all()
    if kind == "sunlight":
        assert (values >= 0).all()
        assert (values[:, frame["clear"] == 0] == 0).all()
    else:
        assert (values[..., 0] < 0).any()
    known = (frame["day"] & frame["value"].notna()).to_numpy()
    observed, (low, high) = frame["value"].to_numpy()[known], values[0, known][:, [1, 3]].T
    assert 0.6 < np.mean((low <= observed) & (observed <= high)) < 0.95


def test_a_few_recent_rows_suffice(name, kind):
    table = forecast_frame(fitted(name, kind), frame_of(kind).iloc[-15:-11], LEVELS)
    assert np.isfinite(numbers(table)).all()


def test_a_saved_model_forecasts_the_same(name, kind, tmp_path):
    model = fitted(name, kind)
    SiteModel._of(model).save(tmp_path / "model")
    loaded = forecast_frame(SiteModel.load(tmp_path / "model")._fitted, frame_of(kind), LEVELS)
    pd.testing.assert_frame_equal(loaded, forecast_frame(model, frame_of(kind), LEVELS))
