"""The worked examples run: each notebook, and the model that the manual builds."""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

import nowcast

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


def test_the_manual_adds_models_from_outside_the_checkout(tmp_path):
    command = [sys.executable, "-P", ROOT / "tests" / "follow_page.py", ROOT / "docs" / "adding-a-model.md"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600, check=False)
    assert done.returncode == 0, done.stderr
    stores = {store.stem: nowcast.open_forecast(store) for store in tmp_path.glob("*.zarr")}
    made = {name: (store.attrs["model"], store.sizes["init_time"]) for name, store in stores.items()}
    assert made == {
        "fading": ("fading:Fading", 1),
        "first": ("change:Change", 1),
        "named": ("fading", 1),
        "second": ("change", 5),
    }
    assert all(store["ghi"].notnull().all() for store in stores.values())


def test_the_index_of_models_links_every_card():
    linked = re.findall(r"\]\(([\w-]+)/README\.md\)", (ROOT / "models" / "README.md").read_text(encoding="utf-8"))
    assert set(linked) == {card.parent.name for card in ROOT.glob("models/*/README.md")}
