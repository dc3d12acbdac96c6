"""Real Envoy, with a file of deploy/ changed only in its addresses."""

import contextlib
import copy
import json
import os
import re
import signal
import subprocess

import stubs
import yaml
from harness import ROOT, eventually, fetch, hold_port


def configuration(file, nodes, port, admin_port):
    config = yaml.safe_load((ROOT / "deploy" / file).read_text())
    resources = config["static_resources"]
    resources["listeners"][0]["address"]["socket_address"]["port_value"] = port
    endpoints = resources["clusters"][0]["load_assignment"]["endpoints"][0]["lb_endpoints"]
    template = endpoints[0]
    endpoints.clear()
    for number, node in enumerate(nodes):
        entry = copy.deepcopy(template)
        if "metadata" in entry:
            entry["metadata"]["filter_metadata"]["envoy.lb"]["hash_key"] = f"node-{number}"
        entry["endpoint"]["address"]["socket_address"]["port_value"] = int(node.address[10:])
        endpoints.append(entry)
    admin = {"address": {"socket_address": {"address": "127.0.0.1", "port_value": admin_port}}}
    return {**config, "admin": admin}


class Proxy:
    def __init__(self, port, admin_port):
        self.address, self.admin_port = f"127.0.0.1:{port}", admin_port
        self.cache = stubs.Cache(stubs.connect(self.address))

    def wait_for_healthy(self, count):
        def reached():
            with contextlib.suppress(OSError):
                stats = fetch(f"http://127.0.0.1:{self.admin_port}/stats")
                started = "listener_manager.workers_started: 1" in stats
                return started and re.search(rf"membership_healthy: {count}\n", stats)

        eventually(reached)


@contextlib.contextmanager
def envoy(nodes, healthy=None, file="envoy.yaml"):
    held = [hold_port(), hold_port()]
    port, admin_port = (it.getsockname()[1] for it in held)
    config = json.dumps(configuration(file, nodes, port, admin_port))
    flags = ["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]
    # In a group of its own, since the command is a wrapper round the real program.
    process = subprocess.Popen(["envoy", *flags, "--config-yaml", config], start_new_session=True)
    try:
        proxy = Proxy(port, admin_port)
        proxy.wait_for_healthy(healthy or len(nodes))
        yield proxy
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        for it in held:
            it.close()
