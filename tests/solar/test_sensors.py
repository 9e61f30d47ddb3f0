import numpy as np
import pandas as pd
import pytest

from nowcast.solar.sensors import irradiance_faults, top_of_atmosphere
from tests.site_samples import PLACE, sunlight

STEP = pd.Timedelta("15min")
GHI = sunlight(10, "15min")
TOP = top_of_atmosphere(GHI.index, STEP, "instant", PLACE["lat"], PLACE["lon"])


def faults(ghi, hindsight=True):
    return irradiance_faults(ghi, TOP[: len(ghi)], STEP, hindsight=hindsight)


def between(first, last):
    return (GHI.index >= f"2025-04-{first}") & (GHI.index <= f"2025-04-{last}")


def storm():
    ghi = GHI.copy()
    ghi[between("05 10:00", "05 11:45")] = [90, 20, 6, 2, 0, 1, 8, 70]
    return ghi


@pytest.mark.parametrize(
    "ghi",
    [
        GHI,
        GHI.round(-1),
        GHI + 3,
        storm(),
        (0.025 * pd.Series(TOP, GHI.index)).round(),
        GHI[::4].reindex_like(GHI).ffill(),
    ],
    ids=["plain", "rounded", "offset", "storm", "dark overcast", "hourly values repeated"],
)
def test_a_working_sensor_raises_no_alarm(ghi):
    assert not faults(ghi).any(axis=None)


@pytest.mark.parametrize(
    ("fault", "first", "last", "value"),
    [
        ("dead", "05 11:00", "05 11:00", 0),
        ("dead", "04 00:00", "07 00:00", 0),
        ("dead", "04 00:00", "07 00:00", np.random.default_rng(0).uniform(-1, 4, len(GHI))),
        ("frozen", "05 09:00", "05 11:00", 432.1),
        ("frozen", "05 15:00", "06 08:00", 120),
    ],
)
def test_a_fault_is_found_whole_and_never_ahead_of_time(fault, first, last, value):
    planted = between(first, last)
    ghi = GHI.mask(planted, value)
    found, at_once = faults(ghi), faults(ghi, hindsight=False)
    assert found[fault][planted & (TOP > 0)].all()
    assert not found[~planted & (GHI > 5)].any(axis=None)
    assert at_once[fault][planted & (TOP > 0)].iloc[-1]
    for end in np.flatnonzero(planted)[::23]:
        pd.testing.assert_frame_equal(faults(ghi[: end + 1], hindsight=False), at_once[: end + 1])
