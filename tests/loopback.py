"""Keeps the tests on this machine: any other address fails before anything is sent, and before a name is looked up."""

import os
import socket
from ipaddress import ip_address

import pytest


def is_local(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return ip_address(host).is_loopback or ip_address(host).is_unspecified
    except ValueError:
        return host in (None, "", "localhost")


def looking_up(call):
    def guarded(host, *rest, **more):
        host = "localhost" if host == socket.gethostname() else host
        if not is_local(host):
            pytest.fail(f"A test looked up {host!r}. Give it a server on loopback.")
        return call(host, *rest, **more)

    return guarded


def sending(call):
    def guarded(self, *arguments):
        address = arguments[-1]
        if self.family in (socket.AF_INET, socket.AF_INET6) and isinstance(address, tuple) and not is_local(address[0]):
            if self.type == socket.SOCK_DGRAM:  # How Dask asks for this machine's address; it copes with a refusal.
                raise OSError("The tests have no network.")
            pytest.fail(f"A test called {address!r}. Give it a server on loopback.")
        return call(self, *arguments)

    return guarded


def keep_to_loopback(patch):
    for name in ("getaddrinfo", "gethostbyname", "gethostbyname_ex", "gethostbyaddr"):
        patch.setattr(socket, name, looking_up(getattr(socket, name)))
    for name in ("connect", "connect_ex", "sendto", "sendmsg"):
        if hasattr(socket.socket, name):
            patch.setattr(socket.socket, name, sending(getattr(socket.socket, name)))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        patch.delenv(name)  # A proxy on loopback would carry a request outside.
