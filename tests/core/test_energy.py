"""Energy by period, against integrals worked by hand."""

import numpy as np
import pandas as pd
import pytest

from nowcast.core.energy import period_energy, period_weights
from nowcast.core.times import find_zone

STEP = pd.Timedelta("10min")


def periods(start, count, interval, zone=None, label="instant"):
    times = pd.date_range(start, periods=count, freq=STEP)
    return period_weights(times, STEP, label, pd.Timedelta(interval), find_zone(zone))


@pytest.mark.parametrize(
    ("label", "ends", "energy"),
    [
        ("instant", ["10:30", "10:45"], [3.75 + 15, 20 + 8.75]),
        ("start", ["10:30", "10:45", "11:00"], [10, 30, 20]),
        ("end", ["10:15", "10:30", "10:45"], [5, 25, 25]),
    ],
)
def test_ten_minutes_go_into_quarter_hours(label, ends, energy):
    stamps, weights = periods("2026-06-21 10:10", 5, "15min", label=label)
    assert list(stamps.strftime("%H:%M")) == ends
    np.testing.assert_allclose(period_energy(np.array([0, 60, 120, 120, 60]), weights), energy)


@pytest.mark.parametrize("interval", ["5min", "7min", "15min", "1h", "90min"])
def test_a_straight_rise_gives_its_integral(interval):
    ends, weights = periods("2026-06-21 10:00", 30, interval)
    end, length = (ends - pd.Timestamp("2026-06-21 10:00")) / pd.Timedelta("1h"), pd.Timedelta(interval).seconds / 3600
    assert len(ends) > 1
    np.testing.assert_allclose(period_energy(np.arange(30) / 6, weights), (end**2 - (end - length) ** 2) / 2)


@pytest.mark.parametrize(
    ("start", "count", "interval", "zone", "first_end", "hours"),
    [
        ("2026-06-21 04:00", 19, "1h", "Asia/Kolkata", "05:30", [1, 1]),
        ("2026-06-21 04:00", 19, "1h", "Asia/Kathmandu", "05:15", [1, 1]),
        ("2026-03-28 23:00", 25, "1h", "Europe/Zurich", "00:00", [1] * 4),
        ("2026-10-24 23:00", 25, "1h", "Europe/Zurich", "00:00", [1] * 4),
        ("2026-10-25 00:30", 7, "15min", "Europe/Zurich", "00:45", [0.25] * 4),
        ("2026-10-24 22:00", 31, "2h", "Europe/Zurich", "00:00", [2, 3]),
        ("2026-03-28 20:00", 200, "24h", "Europe/Zurich", "22:00", [23]),
        ("2026-10-24 20:00", 200, "24h", "Europe/Zurich", "23:00", [25]),
    ],
)
def test_periods_follow_the_local_clock(start, count, interval, zone, first_end, hours):
    ends, weights = periods(start, count, interval, zone)
    assert f"{ends[0]:%H:%M}" == first_end
    np.testing.assert_allclose(weights.sum(axis=1), hours)


def test_a_gap_spoils_only_its_own_period():
    weights = periods("2026-06-21 10:00", 7, "30min")[1]
    np.testing.assert_allclose(period_energy(np.array([2, 2, 2, 2, np.nan, 2, 2]), weights), [1, np.nan])
    times = pd.date_range("2026-06-21 10:00", periods=6, freq=STEP).delete(1)
    assert list(period_weights(times, STEP, "start", 3 * STEP)[0].hour) == [11]


@pytest.mark.parametrize("count", [1, 6])
def test_a_short_forecast_has_no_period(count):
    assert periods("2026-06-21 10:00", count, "1h")[1].shape == (0, count)
