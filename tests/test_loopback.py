"""The guard is tried around a list, so that nothing could be sent even if it were broken."""

import socket
from types import SimpleNamespace

import pytest

from tests.loopback import looking_up, sending


def test_only_loopback_gets_past_the_guard():
    passed, stream = [], SimpleNamespace(family=socket.AF_INET, type=socket.SOCK_STREAM)
    look_up, connect = looking_up(passed.append), sending(lambda _, address: passed.append(address[0]))
    for call in (look_up, lambda host: connect(stream, (host, 80))):
        call("127.0.0.1")
        with pytest.raises(pytest.fail.Exception):
            call("elsewhere.invalid")
    assert passed == ["127.0.0.1"] * 2
    assert socket.getaddrinfo.__name__ == socket.socket.connect.__name__ == "guarded"
