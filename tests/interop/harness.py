"""Running the built binary and the outside programs."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest

# The binary would take a developer's own as settings, or warn of them.
for name in [it for it in os.environ if it.startswith("WARMCACHE_")]:
    del os.environ[name]

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug"
BINARY = BUILD / "warmcache"
NODE_ENVIRONMENT = {**os.environ, "NODE_PATH": str(ROOT / "target/tools/node/node_modules")}


def run(*command, check=True, **options):
    done = subprocess.run([str(it) for it in command], capture_output=True, text=True, **options)
    assert not check or done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done


def cli(*arguments):
    return json.loads(run(BINARY, *arguments, "--json").stdout)


def addresses(nodes):
    return ",".join(node.address for node in nodes)


def json_messages(text):
    """grpcurl and buf print a stream as one JSON document after another."""
    return json.loads("[" + re.sub(r"(?m)^(}|{})\n(?={)", r"\1,", text) + "]")


def need(*programs):
    """For Debian's programs, and libraries by path, which CI installs and a developer may lack."""
    for program in programs:
        if not (os.path.exists(program) if program.startswith("/") else shutil.which(program)):
            assert not os.environ.get("CI"), f"{program} is missing"
            pytest.skip(f"{program} is not installed")


def self_signed(directory, names, subject="node"):
    """The paths of a new certificate for these subjectAltNames, and of its key."""
    need("openssl")
    pem, key = directory / "node.pem", directory / "node.key"
    run(
        *f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={subject}".split(),
        *["-addext", f"subjectAltName={names}", "-keyout", key, "-out", pem],
    )
    return pem, key


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def suspend(process):
    """A process can run on for a moment after SIGSTOP is sent, so this waits until it stops."""
    process.send_signal(signal.SIGSTOP)
    await_suspension(process)


def await_suspension(process):
    assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])


def fetch(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return direct.open(url).read().decode()


def grpc_js(address, gets):
    need("npm")
    return int(
        run("node", ROOT / "tests/interop/grpc_js.cjs", address, gets, env=NODE_ENVIRONMENT).stdout
    )


def hold_port():
    """A socket that keeps a port from other tests, while a server can still listen on it."""
    held = socket.socket()
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    held.bind(("127.0.0.1", 0))
    return held


class Etcd:
    """A coordinator on loopback. `url` is for --cluster."""

    def __init__(self, directory):
        program = ROOT / "target/tools/coordinators/bin/etcd"
        if not program.exists():
            pytest.skip("etcd is not installed, which takes micromamba")
        directory.mkdir()
        self.held = [hold_port(), hold_port()]
        clients, peers = (f"127.0.0.1:{it.getsockname()[1]}" for it in self.held)
        self.url = f"etcd://{clients}/test"
        flags = [f"--{it}-client-urls=http://{clients}" for it in ["listen", "advertise"]]
        flags += [f"--listen-peer-urls=http://{peers}", "--unsafe-no-fsync"]
        flags += ["--heartbeat-interval=20", "--election-timeout=100"]
        with open(directory / "log", "w") as log:
            self.process = subprocess.Popen([program, *flags], cwd=directory, stderr=log)
        eventually(lambda: "serving insecure client" in (directory / "log").read_text())

    def close(self):
        self.process.kill()
        self.process.wait()
        for it in self.held:
            it.close()


class Server:
    def __init__(self, directory, flags, binary, listen):
        directory.mkdir(exist_ok=True)
        self.directory, self.flags, self.binary = directory, flags, binary
        # So that its port is still free for a restart, and reaches no other server meanwhile.
        self.held = hold_port()
        self.address = listen or f"127.0.0.1:{self.held.getsockname()[1]}"
        self.start()

    def start(self):
        with open(self.directory / "log", "w") as log:
            command = [self.binary, "serve", "--listen", self.address, *self.flags]
            self.process = subprocess.Popen(command, cwd=self.directory, stderr=log)
        self.address = self.logged_address("(?:serving|forwarding)")

    def take_over(self, *flags):
        old, self.flags = self.process, ("--take-over", *flags)
        (self.directory / "log").rename(self.directory / "old-log")
        try:
            self.start()
            assert old.wait(60) == 0
        finally:
            old.kill()

    def log(self):
        return (self.directory / "log").read_text()

    def logged(self, pattern):
        def find():
            assert self.process.poll() is None, self.log()
            return re.search(pattern, self.log())

        return eventually(find)

    def logged_address(self, message):
        return self.logged(rf"{message} address=(\S+)\n")[1]

    def metrics(self):
        return fetch(f"http://{self.logged_address('metrics are on')}/metrics")

    def metric(self, name):
        return float(re.search(rf"(?m)^warmcache_{re.escape(name)} (.*)", self.metrics())[1])

    def stop(self):
        self.process.terminate()
        assert self.process.wait() == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        self.kill()
        self.held.close()

    def grpcurl(self, method, request=None, flags=("-plaintext",), **options):
        data = json.dumps(request or {})
        return run("grpcurl", *flags, "-d", data, self.address, method, **options)
