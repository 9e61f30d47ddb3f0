import pytest

from nowcast import NowcastError
from nowcast.io.config import read_config


def test_assignments_override_the_file(tmp_path):
    (tmp_path / "c.yaml").write_text("steps:\t8\na: &a {x: 1, y: 2}\nb: *a\nc: {<<: *a, y: 3}\n", encoding="utf-16")
    config = read_config(tmp_path / "c.yaml", ["a.x=5", "d.e = u=v"])
    assert config == {
        "steps": 8,
        "a": {"x": 5, "y": 2},
        "b": {"x": 1, "y": 2},
        "c": {"x": 1, "y": 3},
        "d": {"e": "u=v"},
    }


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-3", 0.001), ("-4", -4), ("true", True), ("null", None), ("[1, 2.5]", [1, 2.5]), ("'3'", "3")]
    + [(text, text) for text in ("010", "10:30", "2026-06-21T10:00:00+02:00", "15min")],
)
def test_values_are_typed(text, value):
    read = read_config(None, [f"key={text}"])["key"]
    assert (read, type(read)) == (value, type(value))


@pytest.mark.parametrize(
    ("text", "assignments", "cause"),
    [
        ("a: 1\nb:\n  c: 1\n  c: 2\n", [], "line 4: 'c' is given twice"),
        ("- a\n", [], "not a YAML mapping"),
        ("a: 1\n---\na: 2\n", [], "2 YAML documents"),
        ("a: !!python/name:os.getcwd\n", [], "line 1"),
        ("", ["a"], "key=value"),
        ("", ["a=1", "a=2"], "twice"),
        ("", ["a=[1"], "not a YAML value"),
        ("a: 1", ["a.b=1"], "not a section"),
    ],
)
def test_mistakes_are_named(tmp_path, text, assignments, cause):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(NowcastError, match=cause):
        read_config(tmp_path / "c.yaml", assignments)
