"""Choosing the port and the network interface through which a job's training ranks connect."""

import ipaddress
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from srdbm_dist.utils.system import LOOPBACK

# The range lies below Linux's ephemeral ports, which start at 32768, and below torchrun's 29500.
_FIRST_PORT, _PORT_COUNT = 15_000, 14_000


def job_port(job_id: int) -> int:
    """Derive a rendezvous port from a Slurm job id, so that all ranks choose the same port."""
    return _FIRST_PORT + job_id % _PORT_COUNT


@contextmanager
def reserved_port() -> Iterator[int]:
    """Reserve a free loopback port for the duration of a `with` block, and yield its number.

    Rank 0 takes seconds to start, and meanwhile Linux must not assign the port to another program.
    The port is bound but not listened on, so a server that asks for this very number, with
    SO_REUSEADDR, can still take it.
    """
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        yield holder.getsockname()[1]


def source_address(target: str) -> str:
    """Return the address from which this machine sends to a host name or an address.

    Raises:
        OSError: If the name does not resolve, or there is no route to it.
    """
    family, _, _, _, peer = socket.getaddrinfo(target, _FIRST_PORT, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(peer)  # only looks the route up; nothing is sent
        return str(probe.getsockname()[0])


def is_loopback(target: str) -> bool:
    """Return whether this machine reaches a host name or an address through its loopback.

    On Debian and Ubuntu that holds for the host's own name, which resolves to 127.0.1.1.
    """
    try:
        return ipaddress.ip_address(source_address(target)).is_loopback
    except OSError:
        return False


def interface_towards(target: str) -> str:
    """Return the name of the network interface through which this machine reaches a host.

    Raises:
        OSError: If the host's name does not resolve, or there is no route to it.
        StopIteration: If no interface has the route's source address.
    """
    local_address = source_address(target)
    return next(
        name
        for name, addresses in psutil.net_if_addrs().items()
        if any(entry.address.partition("%")[0] == local_address for entry in addresses)
    )
