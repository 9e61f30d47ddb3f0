import numpy as np
import pandas as pd
import pvlib
import pytest

from nowcast.solar.shading import horizon_at, sky_view_factor, sunlit_fraction

QUARTER = pd.Timedelta("15min")


def test_horizons_are_interpolated_across_north():
    angles = horizon_at([[0, 10, 20, 30], [4, 4, 8, 8]], [[45, 135], [315, 360], [-45, np.nan]])
    np.testing.assert_allclose(angles, [[5, 6], [15, 4], [15, np.nan]])


def test_sky_view_of_a_plain_a_summit_a_crater_and_a_wall():
    wall = np.where(np.arange(360) < 180, 90, 0)
    horizons = [np.zeros(360), np.full(360, -3), np.full(360, 30), wall]
    np.testing.assert_allclose(sky_view_factor(horizons), [1, 1, 0.75, 0.5], atol=1e-6)


@pytest.mark.parametrize(("label", "first"), [("start", "0s"), ("end", "-15min"), ("instant", "-450s")])
def test_sunlit_fraction_matches_counting_with_pvlib(label, first):
    azimuth = np.arange(360)
    horizons = np.stack([15 + 10 * np.sin(np.radians(5 * azimuth)), np.full(360, 2)])
    places = [(46.8, 9.8, 1500), (-33.9, 151.2, 0)]
    times = pd.date_range("2024-03-01", periods=96, freq=QUARTER)
    fraction = sunlit_fraction(times, *np.transpose(places), horizons, interval=QUARTER, label=label)
    instants = pd.date_range(times[0] + pd.Timedelta(first) + pd.Timedelta("5s"), periods=96 * 90, freq="10s", tz="UTC")
    for station, place in enumerate(places):
        sun = pvlib.solarposition.get_solarposition(instants, *place)
        lit = sun["apparent_elevation"] > np.interp(sun["azimuth"], azimuth, horizons[station], period=360)
        np.testing.assert_allclose(fraction[:, station], lit.to_numpy().reshape(96, 90).mean(axis=1), atol=0.015)
    assert fraction.dtype == np.float32


def test_sunlit_fraction_falls_smoothly_as_the_horizon_rises():
    horizons = np.linspace(5, 20, 1500)[:, None].repeat(4, axis=1)
    fraction = sunlit_fraction(["2024-03-20 07:00"], 47, 8, 0, horizons, interval=QUARTER, label="end")[0]
    assert (fraction[0], fraction[-1]) == (1, 0)
    assert np.diff(fraction).min() > -0.01 and np.diff(fraction).max() <= 0
