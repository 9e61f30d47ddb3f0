import numpy as np
import pytest
from matplotlib.figure import Figure

from nowcast.report.basemap import draw_basemap, outlines


def distance(lines, place):
    return np.hypot(*(np.concatenate(lines) - place).T).min()


@pytest.mark.parametrize(
    ("box", "kind", "place"),
    [
        ((-8, 0, 48, 53), "coasts", (-5.71, 50.07)),  # Land's End
        ((5, 11, 45, 48), "coasts", (6.15, 46.21)),  # Geneva, on its lake
        ((5, 11, 45, 48), "borders", (7.59, 47.59)),  # Basel, where three countries meet
        ((176, 184, -20, -15), "coasts", (181.2, -18.2)),  # Lakeba, Fiji
        ((176, -176, -20, -15), "coasts", (178.43, -18.14)),  # Suva
    ],
)
def test_lines_pass_known_places(box, kind, place):
    assert distance(getattr(outlines(*box), kind), place) < 0.08


def test_open_sea_and_the_antimeridian_over_land_have_no_lines():
    assert outlines(-40, -35, 20, 25) == ((), ())
    assert outlines(179.9, 180.1, 67.5, 68).coasts == ()


def test_drawing_keeps_the_limits():
    axes = Figure().subplots()
    axes.imshow(np.ones((2, 2)), extent=(-8, 0, 48, 53))
    draw_basemap(axes)
    assert axes.axis() == (-8, 0, 48, 53)
    assert axes.collections[0].get_segments()
