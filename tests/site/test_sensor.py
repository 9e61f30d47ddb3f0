import pandas as pd
import pytest

import nowcast.site
from nowcast import NowcastWarning
from tests.site_samples import PLACE, sunlight

GHI = sunlight(40, "15min")
READING = PLACE | {"label": "instant"}


@pytest.mark.parametrize(("count", "value", "words"), [(1, 0, "1 near 0 by day"), (12, 345.6, "12 frozen")])
def test_a_forecast_starts_from_the_last_sound_reading(count, value, words):
    model, recent = nowcast.site.fit(GHI, "cliper", horizons="15min", **READING), GHI[:"2025-04-20 11:00"].copy()
    recent.iloc[-count:] = value
    with pytest.warns(NowcastWarning, match=words):
        forecast = nowcast.site.forecast(recent, model)
    pd.testing.assert_frame_equal(forecast, nowcast.site.forecast(recent.iloc[:-count], model))


def test_faulty_readings_are_neither_fitted_nor_scored():
    dead = (GHI.index >= "2025-04-10") & (GHI.index < "2025-04-13")
    frozen = (GHI.index >= "2025-05-07 08:00") & (GHI.index < "2025-05-07 14:00")
    asked = {"test_from": "2025-05-05", "horizons": "15min", "models": "cliper"} | READING
    with pytest.warns(NowcastWarning, match="near 0 by day, 24 frozen"):
        spoilt = nowcast.site.benchmark(GHI.mask(dead, 0).mask(frozen, 400), **asked)
    with_gaps = nowcast.site.benchmark(GHI.mask(dead | frozen), **asked)
    assert spoilt.scores["rmse"].item() == pytest.approx(with_gaps.scores["rmse"].item())
    # At its first reading, nobody could know that the sensor had frozen.
    first = spoilt.forecasts["valid_time"] == "2025-05-07 08:15Z"
    assert spoilt.forecasts["value"][first].item() != pytest.approx(with_gaps.forecasts["value"][first].item())
