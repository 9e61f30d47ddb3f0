import pytest

from nowcast import NowcastWarning
from nowcast.models.registry import load_model


def test_a_folder_with_a_built_in_name_is_not_passed_over_in_silence(tmp_path, monkeypatch):
    (tmp_path / "blend").mkdir()
    (tmp_path / "blend" / "model.json").write_text("{}")
    monkeypatch.chdir(tmp_path)
    with pytest.warns(NowcastWarning, match=r"--model \./blend"):
        load_model("blend")
