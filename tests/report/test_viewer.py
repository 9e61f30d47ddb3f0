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
