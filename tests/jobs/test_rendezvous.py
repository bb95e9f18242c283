"""The port on which ranks meet, on a machine where other programs want ports too."""

import socket

import pytest

from srdbm_dist import load_config
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.local import runner
from srdbm_dist.jobs.rendezvous import reserved_port
from srdbm_dist.training.engine.distributed import init_process_group
from tests.support import MICRO


def is_free(port):
    """Tell whether another program could bind this port."""
    with socket.socket() as other:
        try:
            other.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


@pytest.mark.integration
def test_the_port_is_still_held_when_the_ranks_are_launched(tmp_path, monkeypatch):
    free_at_launch, ports, variables = [], [], runner.rank_variables

    def watched(job, rank, address, port):
        ports.append(port)
        free_at_launch.append(is_free(port))
        return variables(job, rank, address, port)

    monkeypatch.setattr(runner, "rank_variables", watched)
    job = Job("train", "train", tmp_path, repr, ranks_per_node=2)
    job.folder.mkdir()
    runner.run_locally(job, lambda: (0, ""))
    assert free_at_launch == [False, False]
    assert ports[0] == ports[1]


def test_a_reserved_port_can_be_served_on():
    with reserved_port() as port, socket.create_server(("127.0.0.1", port)) as server:
        with socket.create_connection(("127.0.0.1", port), timeout=5) as client:
            client.sendall(b"x")
        with server.accept()[0] as connection:
            assert connection.recv(1) == b"x"


def test_a_port_in_use_is_named_with_the_cure(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        variables = {"RANK": 0, "WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))
        cause = rf"(?s){port}.*Address already in use.*`port`"
        with pytest.raises(UserError, match=cause), init_process_group(load_config(MICRO).train):
            pass
