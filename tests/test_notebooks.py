"""The worked examples run: each notebook, and the model that the manual builds."""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

from nowcast.models.registry import NOWCASTERS

ROOT = Path(__file__).parents[1]
NOTEBOOKS = pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)


@NOTEBOOKS
def test_a_notebook_is_stored_without_output(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@NOTEBOOKS
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as sockets:  # A socket's path has to be short.
        kernel = AsyncKernelManager(transport="ipc", ip=f"{sockets}/kernel")
        NotebookClient(notebook, km=kernel, timeout=600).execute(cwd=tmp_path, cleanup_kc=True)
    nbformat.write(notebook, tmp_path / path.name)  # To look at, under pytest's --basetemp.
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ()))


def test_the_manual_adds_a_model(monkeypatch):
    page = (ROOT / "docs" / "adding-a-model.md").read_text(encoding="utf-8")
    source, line, checks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    ((name, address),) = eval(f"{{{line}}}").items()
    module = ModuleType(f"nowcast.models.{address.split(':')[0]}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(NOWCASTERS, name, address)
    exec(source, vars(module))

    defined = {}
    exec(checks, defined)
    tests = [function for key, function in defined.items() if key.startswith("test_")]
    assert tests
    for test in tests:
        test()


def test_the_index_of_models_links_every_card():
    linked = re.findall(r"\]\(([\w-]+)/README\.md\)", (ROOT / "models" / "README.md").read_text(encoding="utf-8"))
    assert set(linked) == {card.parent.name for card in ROOT.glob("models/*/README.md")}
