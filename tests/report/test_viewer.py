import pytest

from nowcast.report.style import model_colours
from nowcast.report.viewer import viewer_html
from tests.viewer_cases import synthetic_case


def test_a_national_case_stays_under_three_megabytes_even_as_noise():
    case, stations = synthetic_case(list("abcdef"), side=200, leads=8, count=6434)
    assert len(viewer_html(case, stations, model_colours("abcdef")).encode()) < 3e6


def test_names_cannot_close_the_script():
    case, stations = synthetic_case(["</script><b>"])
    html = viewer_html(case, stations, {})
    assert "<b>" not in html
    assert html.count("</script>") == 2


def test_a_case_without_power_shows_irradiance_alone():
    case, stations = synthetic_case(["a"])
    assert "Fleet total" in viewer_html(case, stations, {})
    html = viewer_html(case[["observed", "mean", "member"]], stations[:0], {})
    assert "Fleet total" not in html
    assert "Station power" not in html


def test_a_model_without_power_has_no_empty_panels():
    case, stations = synthetic_case(["first", "second"])
    case["power"][0] = case["fleet"][0] = float("nan")
    html = viewer_html(case, stations, {})
    assert (html.count(': first"'), html.count(': second"')) == (1, 3)


def test_an_index_is_not_called_irradiance():
    case, stations = synthetic_case(["a"])
    html = viewer_html(case.assign_attrs(units="1"), stations, {})
    assert "Clear-sky index, forecast at" in html
    assert "W/m²" not in html


@pytest.mark.parametrize(("models", "columns"), [(1, 2), (3, 4), (4, 3), (6, 4), (8, 3)])
def test_no_map_is_alone_in_its_row(models, columns):
    html = viewer_html(*synthetic_case(list("abcdefgh"[:models])), {})
    assert f'data-layer="fields" style="--columns: {columns}"' in html
