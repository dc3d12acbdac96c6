"""Built Next.js apps, their instances, and the database behind them."""

import contextlib
import json
import os
import re
import shutil
import threading
import urllib.request
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness import eventually, hold_port, run
from hosting import HERE, link_packages, running

NEXT = ["node", "node_modules/next/dist/bin/next"]
QUIET = {"NEXT_TELEMETRY_DISABLED": "1"}


def build(name, directory, node_project):
    """No server runs meanwhile, and the address is one that the parser would refuse."""
    for part in ["common", name]:
        shutil.copytree(HERE / "next_apps" / part, directory, dirs_exist_ok=True)
    (directory / "package.json").write_text("{}")
    link_packages(directory, node_project, "next", "react", "react-dom")
    environment = os.environ | QUIET | {"ADDR": "none", "WARMCACHE_ADDR": "none"}
    run(*NEXT, "build", cwd=directory, env=environment, timeout=900)


class Origin(ThreadingHTTPServer):
    """Each name has a version, which begins at 1. It can hold back a reply, or fail."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Query)
        self.changes, self.queries, self.gates, self.broken = Counter(), Counter(), {}, set()
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    @contextlib.contextmanager
    def holding(self, name):
        """The next query reads its version, and is answered once the block has ended."""
        gate = self.gates[name] = threading.Event()
        try:
            yield lambda: eventually(lambda: name not in self.gates)
        finally:
            gate.set()


class Query(BaseHTTPRequestHandler):
    def do_GET(self):
        origin, name = self.server, self.path[1:]
        origin.queries[name] += 1
        body = f"v{origin.changes[name] + 1}".encode()
        if gate := origin.gates.pop(name, None):
            gate.wait()
        self.send_response(500 if name in origin.broken else 200)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


class Instance:
    def __init__(self, app, port, log):
        self.url, self.log = f"http://127.0.0.1:{port}", log
        self.any_page = "/built" if (app / "app/built").exists() else "/function/built"
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def open(self, path, body=None, headers=None):
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, headers or {})
        return self.opener.open(request, timeout=60)

    def get(self, path):
        page = self.open(path).read().decode()
        return " ".join(re.findall("<main>(.*?)</main>", page))

    def post(self, path, /, **body):
        self.open(path, body, {"Content-Type": "application/json"}).read()

    def act(self, tag):
        """Calls a server action, as a browser's script does."""
        [action] = set(re.findall(r"\$ACTION_ID_(\w+)", self.open("/action").read().decode()))
        headers = {"Next-Action": action, "Content-Type": "text/plain"}
        assert b'"updated"' in self.open("/action", [tag], headers).read()

    def revalidate(self, **what):
        self.post("/revalidate", **what)
        # Next.js answers first. But an instance reads nothing until its revalidations are done.
        self.get(self.any_page)


@contextlib.contextmanager
def instances(app, directory, environments):
    with contextlib.ExitStack() as stack:
        started = []
        for environment in environments:
            port = stack.enter_context(hold_port()).getsockname()[1]
            log = directory / f"next-{port}.log"
            command = [*NEXT, "start", "--hostname", "127.0.0.1", "--port", port]
            stack.enter_context(
                running(command, log, cwd=app, env=os.environ | QUIET | environment)
            )
            started.append(Instance(app, port, log))
        eventually(lambda: all("Ready" in it.log.read_text() for it in started))
        yield started
