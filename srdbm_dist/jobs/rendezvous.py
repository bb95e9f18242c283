"""How the ranks of a job find each other."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from srdbm_dist.utils.system import LOOPBACK

# Below Linux's ephemeral ports, which start at 32768, and below torchrun's 29500.
_FIRST_PORT, _PORTS = 15_000, 14_000


def job_port(job_id: int) -> int:
    return _FIRST_PORT + job_id % _PORTS


@contextmanager
def reserved_port() -> Iterator[int]:
    """A loopback port that Linux deals to no one else while rank 0 takes seconds to start.

    It is bound but not listened on, so a server that names it, with SO_REUSEADDR, may take it.
    """
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        yield holder.getsockname()[1]


def interface_towards(address: str) -> str:
    """The interface that routes to `address`.

    Left alone, Gloo takes the one that the host name resolves to, which is often the loopback.
    """
    family, _, _, _, target = socket.getaddrinfo(address, _FIRST_PORT, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(target)  # only looks the route up; nothing is sent
        own = probe.getsockname()[0]
    return next(
        name
        for name, addresses in psutil.net_if_addrs().items()
        if any(entry.address.partition("%")[0] == own for entry in addresses)
    )
