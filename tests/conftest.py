import os
from pathlib import Path

import pytest
import typer

from tests.flag_names import messages_checked
from tests.loopback import keep_to_loopback

# Two test processes share the cores, and torch's threads spin when they have to wait for one.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True, scope="session")
def loopback_only():
    with pytest.MonkeyPatch.context() as patch:
        keep_to_loopback(patch)
        yield


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NOWCAST_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def no_pauses(monkeypatch):
    """Downloads are retried at once."""
    from nowcast.sources import http

    monkeypatch.setattr(http, "PAUSES", (0,) * len(http.PAUSES))
    monkeypatch.setattr(http, "_left_alone_until", {})


@pytest.fixture(autouse=True, scope="session")
def flags_exist():
    """Whatever a command says in a test, the flags that it names must exist."""
    call = typer.Typer.__call__

    def checked(app, arguments=None, **keywords):
        with messages_checked(arguments or ()):
            return call(app, arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(typer.Typer, "__call__", checked)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real reference files."""
    folder = Path(os.environ.get("NOWCAST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no reference data in {folder}; set NOWCAST_DATA")
    return folder


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    import torch

    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)
