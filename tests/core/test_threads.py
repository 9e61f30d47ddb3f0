import threading

import pytest
import torch

from nowcast.core.threads import task_threads

LARGE = 10**6


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_tasks_meet_each_with_one_thread_of_torch_and_the_callers_mode(two_threads):
    meeting = threading.Barrier(2, timeout=60)

    def task(item):
        meeting.wait()
        return item, torch.get_num_threads(), torch.is_inference_mode_enabled()

    with torch.inference_mode(), task_threads(LARGE) as each:
        assert each(task, "ab") == [("a", 1, True), ("b", 1, True)]
    assert torch.get_num_threads() == 2


def test_a_failure_reaches_the_caller_and_torch_gets_its_threads_back(two_threads):
    with pytest.raises(ZeroDivisionError), task_threads(LARGE) as each:
        each(lambda item: 1 / item, [1, 0, 2])
    assert torch.get_num_threads() == 2
