import contextlib

import pytest
from builds import build_once  # noqa: F401
from harness import BINARY, Etcd, Server
from hosting import team  # noqa: F401
from manuals import redis_url  # noqa: F401
from packages import connect, connect_in, node_26, node_project, python  # noqa: F401


@pytest.fixture
def serve(tmp_path):
    """Starts servers, each in a directory of its own, and ends them with the test."""
    servers = []

    def start(*flags, binary=BINARY, listen=None):
        servers.append(Server(tmp_path / f"node-{len(servers)}", flags, binary, listen))
        return servers[-1]

    yield start
    for server in servers:
        server.close()


@pytest.fixture
def cluster(tmp_path):
    """The flag that makes servers one cluster."""
    with contextlib.closing(Etcd(tmp_path / "etcd")) as etcd:
        yield f"--cluster={etcd.url}"
