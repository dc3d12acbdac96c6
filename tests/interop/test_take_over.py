"""Take-overs and moves under load from plain stubs, which have no retry policy."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import stubs
from harness import BINARY, NODE_ENVIRONMENT, ROOT, cli, eventually, need, run, suspend
from proxy import envoy

pb = stubs.pb


class Counters:
    """Threads that each count their keys up, so that a lost or repeated put fails the next."""

    def __init__(self, address, keys):
        self.address, self.calls, self.done = address, 0, threading.Event()
        self.values = dict.fromkeys(keys, 0)

    def count(self, keys, reconnects):
        # A connection of its own, where grpcio would share one.
        def connect():
            return grpc.insecure_channel(self.address, [("grpc.use_local_subchannel_pool", 1)])

        channel = connect()
        while not self.done.is_set() and self.calls < 1_000_000:
            for key in keys:
                if reconnects:
                    channel.close()
                    channel = connect()
                stub, last = stubs.services.CacheServiceStub(channel), self.values[key]
                options = {"metadata": [("warmcache-slot", str(stubs.slot(key)))], "timeout": 30}
                condition = pb.Condition(equals_text=str(last)) if last else None
                put = pb.PutRequest(key=key, text=str(last + 1), condition=condition)
                assert stub.Put(put, **options).stored, key
                self.values[key] += 1
                found = stub.Get(pb.GetRequest(key=key, as_text=True), **options)
                assert found.entry.text == str(last + 1), key
                self.calls += 2
        channel.close()

    @contextlib.contextmanager
    def running(self):
        self.done.clear()
        with ThreadPoolExecutor() as pool:
            keys = list(self.values)
            self.threads = [pool.submit(self.count, keys[it::4], it == 0) for it in range(4)]
            try:
                self.go_on()
                yield
                self.go_on()
            finally:
                self.done.set()
            for thread in self.threads:
                thread.result()

    def go_on(self):
        before = self.calls
        eventually(lambda: self.calls > before + 100 or any(it.done() for it in self.threads))


def test_no_call_from_grpcio_or_grpc_js_fails_or_is_applied_twice(serve):
    need("npm")
    server = serve("--journal", "write")
    counters = Counters(server.address, [f"python/{number}" for number in range(4)])
    idle = stubs.Cache(stubs.connect(server.address))
    idle.put("idle", b"1")
    command = ["node", ROOT / "tests/interop/grpc_js_load.cjs", server.address]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=NODE_ENVIRONMENT, **pipes) as node, counters.running():
        eventually(lambda: "js/3" in cli("keys", "--addr", server.address))
        for journal in ["off", "fsync", "write"] * 5:
            server.take_over("--journal", journal)
            counters.go_on()
        assert int(node.communicate()[0]) > 100
        assert node.returncode == 0
    assert idle.get("idle") == b"1"


def test_a_client_that_sleeps_through_the_drain_fails_no_call(serve):
    need("npm")
    server = serve("--drain-timeout", "200ms")
    command = ["node", ROOT / "tests/interop/grpc_js_load.cjs", server.address]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=NODE_ENVIRONMENT, **pipes) as node:
        eventually(lambda: "js/3" in cli("keys", "--addr", server.address))
        suspend(node)
        try:
            server.take_over()
        finally:
            node.send_signal(signal.SIGCONT)
        node.communicate()
        assert node.returncode == 0


def test_a_node_of_the_tier_is_upgraded_and_moved_with_no_failed_call_or_stale_value(serve):
    flags = ("--require-slot", "--journal", "write")
    nodes = [serve(*flags) for _ in range(3)]
    keys = [f"key:{number}" for number in range(48)]
    with envoy(nodes) as proxy:
        first = Counters(proxy.address, keys)
        with first.running():
            nodes[0].take_over(*flags)
            first.go_on()
            old = nodes[1]
            nodes[1] = serve(*flags, "--warm-from", old.address, "--take-over")
            first.go_on()
            # The ring is the same, so the old proxy and the new one can serve side by side.
            with envoy(nodes) as switched:
                second = Counters(switched.address, [f"other:{number}" for number in range(48)])
                with second.running():
                    first.go_on()
        assert set(cli("keys", "--addr", nodes[1].address)) & set(keys)
    old.stop()
    with envoy(nodes) as proxy:
        expected = {key: str(n).encode() for key, n in (first.values | second.values).items() if n}
        assert proxy.cache.get_many(expected) == expected


def test_the_units_reload_command_replaces_the_server_or_fails(serve, tmp_path):
    """As systemd runs it, but without systemd."""
    unit = (ROOT / "deploy/warmcache.service").read_text().replace("\\\n", " ")
    line = re.search(r"(?m)^ExecReload=(.*)", unit)[1].replace("$$", "$")
    line = line.replace("/usr/local/bin/warmcache", str(BINARY))
    server = serve("--snapshot-dir", tmp_path / "warmcache")
    cli("put", "a", "1", "--addr", server.address)
    settings = dict(re.findall(r"(?m)^Environment=(\w+)=(.*)", unit.replace("%S", str(tmp_path))))
    settings |= {"MAINPID": str(server.process.pid), "WARMCACHE_LISTEN": server.address}

    def reload(**more):
        with open(tmp_path / "log", "w") as log:
            environment = {**os.environ, **settings, **more}
            options = {"env": environment, "stderr": log, "start_new_session": True}
            return subprocess.Popen(shlex.split(line), **options)

    assert reload(WARMCACHE_MAX_BYTES="lots").wait(60) == 1
    assert "invalid value 'lots'" in (tmp_path / "log").read_text()
    shell = reload(WARMCACHE_MAX_CAPACITY="7")
    try:
        assert server.process.wait() == 0
        assert shell.wait() == 0
        assert cli("stats", "--addr", server.address)["max_capacity"] == 7
        assert run(BINARY, "get", "a", "--addr", server.address).stdout == "1"
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
