"""The memory limit under real cgroups."""

import contextlib
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import stubs
from filling import MIB, fill
from harness import BINARY, cli, eventually, run
from raw import CACHE, Raw, frame

CGROUPS = Path("/sys/fs/cgroup")
IS_V1 = (CGROUPS / "memory").exists()


class Group:
    def __init__(self, path, limit=None):
        self.path = path
        if not IS_V1:
            (path.parent / "cgroup.subtree_control").write_text("+memory")
        path.mkdir()
        if limit:
            (path / ("memory.limit_in_bytes" if IS_V1 else "memory.max")).write_text(str(limit))

    def wrap(self, program, script, launcher=""):
        """Writes a script that runs `program` in this group."""
        join = f"echo $$ > {self.path}/cgroup.procs"
        script.write_text(f'#!/bin/sh -e\n{join}\nexec {launcher} {program} "$@"\n')
        script.chmod(0o755)
        return script

    def number(self, file, name):
        return int(re.search(rf"(?m)^{name} (\d+)", (self.path / file).read_text())[1])

    @contextlib.contextmanager
    def without_oom_kill(self):
        """A kill is the cause of whatever else has failed, so it is what gets reported."""
        run("dmesg", "--clear")
        try:
            yield
        finally:
            if self.number("memory.oom_control" if IS_V1 else "memory.events", "oom_kill"):
                usage = re.findall(r"\b(?:anon|shmem|sock) \d+", run("dmesg").stdout)
                raise AssertionError(f"OOM-killed, with {usage}") from None


@pytest.fixture
def top(tmp_path):
    """Where this case's outermost group goes."""
    return (CGROUPS / "memory" if IS_V1 else CGROUPS) / tmp_path.name


def stats(server):
    return cli("stats", "--addr", server.address)


@pytest.mark.parametrize("limit", [128, 200])
def test_replies_that_lie_unread_in_sockets_cost_no_entries(serve, tmp_path, top, limit):
    group = Group(top, limit * MIB)
    server = serve("--snapshot-interval", "0", binary=group.wrap(BINARY, tmp_path / "server"))
    with group.without_oom_kill(), contextlib.ExitStack() as sockets:
        fill(server.address, limit * MIB)
        stubs.Cache(stubs.connect(server.address)).put("large", bytes(400_000))
        before = stats(server)
        assert before["evictions"] > 0, "the cache is not full"
        clients = [Raw(server.address, window=MIB) for _ in range(200)]
        for client in clients:
            sockets.enter_context(client.socket)
            # Or the reply would lie in this side's buffer, which is not the server's memory.
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        for client in clients:
            # The server may close a connection to free its memory.
            with contextlib.suppress(ConnectionError):
                client.open(f"{CACHE}/Get", frame(stubs.pb.GetRequest(key="large")))
        # Long enough for the server to have measured, and acted, many times.
        eventually(lambda: stats(server)["uptime_seconds"] > before["uptime_seconds"] + 10)
        after = stats(server)
    assert (after["shed_entries"], after["size"]) == (before["shed_entries"], before["size"])


@pytest.mark.parametrize("journal", ["off", "write"])
def test_room_is_kept_for_files_in_a_tmpfs(serve, tmp_path, top, journal):
    group, volume = Group(top, 200 * MIB), tmp_path / "volume"
    volume.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=1g", "tmpfs", volume)
    flags = ["--snapshot-dir", volume, "--snapshot-interval", "0", "--journal", journal]
    server = serve(*flags, binary=group.wrap(BINARY, tmp_path / "server"))
    start = server.log()
    with group.without_oom_kill():
        fill(server.address, 200 * MIB)
        cli("save", "--addr", server.address)
        fill(server.address, 100 * MIB, prefix="more")
        keys = cli("keys", "--addr", server.address)
        server.stop()
        server.start()
        restored = cli("keys", "--addr", server.address)
    assert restored == keys
    assert stats(server)["used_bytes"] > 10 * MIB
    assert "tmpfs" in start.replace(str(tmp_path), "")


@pytest.mark.cgroup_v1
def test_the_limit_of_a_parent_that_cannot_be_seen_is_found(serve, tmp_path, top):
    Group(top, 200 * MIB)
    group = Group(top / "container")
    hide = f"""unshare --mount sh -ec 'mount --bind {group.path} {top.parent}; exec "$0" "$@"'"""
    server = serve(binary=group.wrap(BINARY, tmp_path / "server", hide))
    with group.without_oom_kill():
        fill(server.address, 400 * MIB)
        assert stats(server)["used_bytes"] > 50 * MIB
    assert "from its cgroup" in server.log()


def test_a_large_parent_that_is_nearly_full_but_has_ample_room_costs_no_entries(
    serve, tmp_path, top
):
    """A 32nd of a cache of 100 MB in a group of 8 GiB, within one of 64 GiB that has 4 GiB free."""
    limit, free = 2048 * MIB, 128 * MIB
    Group(top, limit)
    own, others = Group(top / "own", 256 * MIB), Group(top / "others")
    server = serve(binary=own.wrap(BINARY, tmp_path / "server"))
    fill(server.address, 100_000_000 // 32)
    before = stats(server)
    size = limit - free - before["resident_bytes"]
    hold = f"import mmap; held = mmap.mmap(-1, {size}, mmap.MAP_PRIVATE | mmap.MAP_POPULATE)"
    command = [others.wrap(sys.executable, tmp_path / "other"), "-uc", f"{hold}; print(); input()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert others.number("memory.stat", "anon") >= size
        since = stats(server)["uptime_seconds"]
        eventually(lambda: stats(server)["uptime_seconds"] > since + 3)
        after = stats(server)
        other.communicate(b"\n")
    assert (after["shed_entries"], after["size"]) == (0, before["size"])
