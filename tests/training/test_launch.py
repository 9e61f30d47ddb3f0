"""How a process leaves its group, on GPUs that are mocked."""

from unittest.mock import Mock

import pytest
import torch
import torch.distributed as dist

from nowcast import NowcastError
from nowcast.training import launch

CUDA = torch.device("cuda")


@pytest.fixture
def group(monkeypatch):
    group = Mock()
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", group.set_device)
    monkeypatch.setattr(dist, "init_process_group", group.init)
    monkeypatch.setattr(dist, "destroy_process_group", group.destroy)
    monkeypatch.setattr(dist.distributed_c10d, "_abort_process_group", group.abort)
    return group


@pytest.mark.parametrize("fault", [NowcastError, RuntimeError, KeyboardInterrupt])
def test_a_failing_process_waits_for_no_other_and_keeps_its_error(group, fault):
    group.abort.side_effect = group.destroy.side_effect = dist.DistBackendError("NCCL error")
    with pytest.raises(fault, match="the cause"), launch._group("file:///unused", 2, 1, 1, CUDA):
        raise fault("the cause")
    assert (group.abort.call_count, group.destroy.call_count) == (1, 0)


def test_a_finished_process_leaves_in_order(group):
    with launch._group("file:///unused", 2, 1, 1, CUDA) as device:
        assert device == torch.device("cuda:1")
    assert (group.abort.call_count, group.destroy.call_count) == (0, 1)


def test_a_process_tells_its_own_error_if_the_first_is_stuck(group, monkeypatch, capsys):
    for module in ("signal", "threading", "time"):
        monkeypatch.setattr(launch, module, Mock(), raising=False)
    pipe = Mock()
    pipe.recv.return_value = Mock(side_effect=NowcastError("Out of memory.")), torch.get_num_threads()
    launch._follow(pipe, "file:///unused", 2, 1, CUDA)
    assert capsys.readouterr().err == "Training process 1 failed. Out of memory.\n"
