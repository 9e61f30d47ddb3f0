import re

import pytest

from nowcast.report.site.document import write_site_report
from nowcast.verify.site.scores import combine, score_site
from tests.series_samples import LEVELS, TEST_FROM, noisy_forecasts, site_frame


def scored(errors, site="here", seed=0, days=40, hours=(1, 2), change=lambda forecasts: forecasts):
    frame = site_frame(seed, days)
    return score_site(frame, change(noisy_forecasts(frame, errors, hours, seed)), test_from=TEST_FROM, site=site)


@pytest.fixture
def page(tmp_path):
    def write(*sites):
        write_site_report(tmp_path / "report.html", combine(sites))
        text = re.sub(r'"data:[^"]*"', "", (tmp_path / "report.html").read_text(encoding="utf-8"))
        assert not re.search(r"\bnan\b", text)
        return text

    return write


def test_a_clear_winner_is_significant_and_names_stay_text(page):
    text = page(scored({"cliper": 60, "<b>$x$": 30}, site="<i>"))
    assert "<h1>“&lt;b&gt;$x$” is the most accurate at &lt;i&gt;</h1>" in text
    assert "Its lead is significant" in text
    assert "about right" in text
    assert "<b>" not in text
    assert 'id="sites"' not in text


def test_equal_methods_are_not_told_apart(page):
    text = page(scored({"a": 30, "b": 30, "c": 90}, hours=[1]))
    assert "not significantly" in text
    assert re.search("not significant: “[ab]” may be as good", text)


def test_each_horizon_has_its_own_winner(page):
    def swap(forecasts):
        late = forecasts["lead_time"] == "2h"
        return forecasts.assign(model=forecasts["model"].mask(late, forecasts["model"].map({"a": "b", "b": "a"})))

    text = page(scored({"a": 30, "b": 60}, change=swap))
    assert "depends on the horizon" in text
    assert "<dt>1 h</dt><dd>“a”" in text
    assert "<dt>2 h</dt><dd>“b”" in text


def test_few_days_decide_nothing(page):
    assert "Too few days" in page(scored({"a": 10, "b": 90}, days=12, hours=[1]))


def test_one_method_without_quantiles(page):
    text = page(scored({"a": 10}, hours=[1], change=lambda forecasts: forecasts.drop(columns=list(LEVELS))))
    assert "Scores of “a”" in text
    assert 'id="intervals"' not in text


def test_several_sites(page):
    sites = [scored({"cliper": 60, "best": 30}, f"site {seed}", seed, hours=[1]) for seed in range(3)]
    text = page(*sites, scored({"cliper": 60, "best": 30, "extra": 5}, "last", 3, hours=[1]))
    assert "“best” is the most accurate across 4 sites" in text
    assert "<td>0.029</td>" in text  # Mann-Whitney's p when four values all lie below four others.
    assert "Skill against variability" in text
    assert "The sites differ in their methods" in text
