"""The GPU here is a stand-in: the CPU, with a chosen fault in its members."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from nowcast.cli import main
from nowcast.pipeline.forecast import bench
from nowcast.pipeline.forecast.options import Setup


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(bench, "_SHAPE", (32, 48))
    monkeypatch.setattr(bench, "_REPEATS", 1)


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["bench", *arguments])
    return stop.value.code, "".join(capsys.readouterr())


def test_it_says_when_there_is_no_gpu(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    code, text = run(capsys)
    assert code == 0
    assert "There is no GPU" in text
    assert "agrees" not in text


@pytest.mark.parametrize("arguments", [("--device", "cuda:99"), ("--model", "ifs-ens"), ("--model", "nothing")])
def test_mistakes(capsys, arguments):
    code, text = run(capsys, *arguments)
    assert code == 2
    assert arguments[1] in text


@pytest.mark.parametrize(
    ("where", "error", "expected"),
    [(np.s_[:], 1e-5, 0), (np.s_[7, 9], 0.005, 1), (np.s_[0, 0, 0, :4], 0.2, 1), (np.s_[0, 0, 0, 0], np.nan, 1)],
    ids=["rounding", "one biased map", "a few pixels", "one NaN"],
)
def test_a_gpu_is_checked_against_the_cpu(monkeypatch, capsys, where, error, expected):
    class StandIn(bench.Forecaster):
        def __init__(self, options, fields):
            super().__init__(Setup(replace(options, device="cpu")), fields)
            self.error = error if options.device == "cuda" else 0

        def __call__(self, time):
            result = super().__call__(time)
            result["clearsky_index"].values[0][where] += self.error
            return result

    waits = []
    monkeypatch.setattr(bench, "Forecaster", StandIn)
    monkeypatch.setattr(bench, "Setup", lambda options: options)
    monkeypatch.setattr(bench, "choose_device", lambda _: torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "Stand-in")
    monkeypatch.setattr(torch.cuda, "synchronize", waits.append)
    code, text = run(capsys)
    assert code == expected
    assert ("MISMATCH" if expected else "CUDA agrees") in text
    assert len(waits) == 2
