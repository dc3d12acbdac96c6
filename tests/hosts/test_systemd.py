"""deploy/warmcache.service under real systemd."""

import contextlib
import os
import resource
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from filling import MIB, fill
from harness import BINARY, ROOT, cli, eventually, run

UNITS, SETTINGS = Path("/private/units"), Path("/etc/warmcache/env")
ADDRESS = ("127.0.0.1", 50051)


class Service:
    """It has saved "old" and 20 MB more. With no journal, only a final save keeps a later put."""

    def __init__(self, log):
        self.log = log
        shutil.copy(ROOT / "deploy/warmcache.service", UNITS)
        (UNITS / "warmcache.service.d").mkdir(exist_ok=True)
        (UNITS / "warmcache.service.d/log.conf").write_text(
            f"[Service]\nStandardOutput=append:{log}\n"
        )
        self.set()
        run("systemctl", "daemon-reload")
        self.do("start")
        fill("{}:{}".format(*ADDRESS), 20 * MIB)
        self.put("old")
        cli("save")

    def set(self, **variables):
        variables = {"SNAPSHOT_INTERVAL": 0, **variables}
        SETTINGS.parent.mkdir(exist_ok=True)
        SETTINGS.write_text("".join(f"WARMCACHE_{k}={v}\n" for k, v in variables.items()))

    def do(self, verb, **options):
        return run("systemctl", verb, "warmcache", **options)

    def show(self, name):
        return run("systemctl", "show", "--value", "-p", name, "warmcache").stdout.strip()

    def main(self):
        return int(self.show("MainPID"))

    def put(self, value):
        cli("put", "key", value)

    def get(self):
        return run(BINARY, "get", "key").stdout

    @contextlib.contextmanager
    def reloading(self):
        with subprocess.Popen(["systemctl", "reload", "warmcache"]) as command:
            yield command

    def await_restart(self):
        eventually(lambda: (self.show("NRestarts"), self.show("SubState")) == ("1", "running"))

    def assert_a_stop_keeps(self, value):
        self.do("stop")
        result = self.show("Result")
        self.set()
        self.do("start")
        assert (self.get(), result) == (value, "success")

    def remove(self):
        self.do("stop")
        self.do("reset-failed", check=False)
        shutil.rmtree("/var/lib/private/warmcache")


@pytest.fixture(params=["v2", pytest.param("v1", marks=pytest.mark.cgroup_v1)])
def service(tmp_path):
    run("dmesg", "--clear")
    service = Service(tmp_path / "log")
    yield service
    print(service.log.read_text(), run("dmesg").stdout)
    service.remove()


def test_a_stop_saves(service):
    service.put("new")
    service.assert_a_stop_keeps("new")


def test_a_restart_after_a_reload_saves(service):
    service.do("reload")
    service.put("new")
    service.do("restart")
    assert service.get() == "new"


def test_a_stop_after_two_reloads_saves(service):
    mains = {service.main()}
    for _ in range(2):
        service.do("reload")
        mains.add(service.main())
    assert len(mains) == 3
    service.put("new")
    service.assert_a_stop_keeps("new")


def test_a_signal_after_a_reload_saves_and_is_restarted(service):
    service.do("reload")
    service.put("new")
    os.kill(service.main(), signal.SIGTERM)
    service.await_restart()
    assert service.get() == "new"


def test_a_failed_reload_leaves_the_server_and_its_final_save(service):
    service.do("reload")
    main = service.main()
    service.set(MAX_BYTES="lots")
    assert service.do("reload", check=False).returncode != 0
    assert (service.main(), service.show("SubState")) == (main, "running")
    service.put("new")
    service.assert_a_stop_keeps("new")


@pytest.mark.parametrize("reloads_before", [0, 1])
def test_a_stop_while_a_reload_copies_saves(service, reloads_before):
    for _ in range(reloads_before):
        service.do("reload")
    service.put("new")
    old, copies = service.main(), service.log.read_text().count("is taking over")
    # The new process waits for the old one, which systemd wakes as it stops it.
    os.kill(old, signal.SIGSTOP)
    with service.reloading():
        eventually(lambda: "warmcache/" in connected_sockets())
        assert service.log.read_text().count("is taking over") == copies
        service.assert_a_stop_keeps("new")


def connected_sockets():
    """A connection that waits to be accepted is in state 02."""
    lines = Path("/proc/net/unix").read_text().splitlines()
    return "\n".join(line for line in lines if line.split()[5] == "02")


@contextlib.contextmanager
def draining(service):
    """A reload whose old process has handed over, and waits for a client that says nothing."""
    service.set(DRAIN_TIMEOUT="10s")
    service.do("restart")
    old = service.main()
    with socket.create_connection(ADDRESS) as silent:
        silent.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0]))
        silent.recv(1)
        with service.reloading():
            eventually(lambda: service.main() != old)
            service.put("new")
            assert service.show("SubState") == "reload"
            yield


def test_a_stop_while_a_reload_drains_saves(service):
    with draining(service):
        service.assert_a_stop_keeps("new")


def test_a_crash_after_a_reload_is_restarted(service):
    service.do("reload")
    os.kill(service.main(), signal.SIGKILL)
    service.await_restart()
    assert service.get() == "old"


def test_a_crash_while_a_reload_drains_is_restarted(service):
    with draining(service):
        os.kill(service.main(), signal.SIGKILL)
    service.await_restart()
    assert service.get() == "old"


def test_a_final_save_that_fails_after_a_reload_fails_the_unit(service):
    service.do("reload")
    service.put("new")
    resource.prlimit(service.main(), resource.RLIMIT_FSIZE, (MIB, MIB))
    service.do("stop")
    assert service.show("Result") == "exit-code"
