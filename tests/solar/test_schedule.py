import pandas as pd
import pytest
from pvlib.solarposition import sun_rise_set_transit_spa

from nowcast.solar.schedule import on_schedule

HOUR = pd.Timedelta("1h")


@pytest.mark.parametrize("minutes", [10, 15])
@pytest.mark.parametrize("day", ["2019-01-10", "2019-06-21", "2020-10-05"])
def test_schedules_follow_pvlibs_sunrise_and_sunset(day, minutes):
    step = pd.Timedelta(minutes=minutes)
    times = pd.date_range(day, periods=1440 // minutes, freq=step, tz="UTC")
    rise, down, _ = sun_rise_set_transit_spa(times[:1], 46.83, 8.25).iloc[0]
    paper = [hour - step for hour in times[times.minute == 0] if rise + HOUR <= hour <= down - 3 * HOUR]
    assert list(times[on_schedule("paper", times, step, 46.83, 8.25)]) == paper
    assert list(on_schedule("daylight", times, step, 46.83, 8.25)) == list((times >= rise) & (times <= down))


@pytest.mark.parametrize(("day", "count"), [("2020-06-21", 24), ("2020-12-21", 0)])
def test_polar_day_and_night(day, count):
    times = pd.date_range(day, periods=96, freq="15min")
    assert on_schedule("paper", times, HOUR / 4, 78, 15).sum() == count
