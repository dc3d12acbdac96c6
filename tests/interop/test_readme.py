"""Runs the commands in the README and the manual, and compares what they print."""

import os
import re

import pytest
from harness import BUILD, ROOT, run


def steps(page):
    for block in re.findall(r"```console\n(.*?)```", (ROOT / page).read_text(), re.S):
        for step in re.split(r"(?m)^\$ ", block)[1:]:
            yield step.split("\n", 1)


def squeeze(text):
    return re.sub(r"\s+", "", text)


@pytest.mark.parametrize("page", ["README.md", "docs/caches.md"])
def test_every_command_prints_what_the_page_shows(serve, page):
    server = serve()
    path = f"{BUILD}{os.pathsep}{os.environ['PATH']}"
    ran = 0
    for command, shown in steps(page):
        if command.startswith("# Stop the server"):
            server.stop()
            server.start()
            continue
        command = command.replace("localhost:50051", server.address)
        environment = {**os.environ, "PATH": path, "WARMCACHE_ADDR": server.address}
        printed = run("bash", "-c", command, env=environment, cwd=server.directory).stdout
        pattern = ".*".join(re.escape(squeeze(part)) for part in shown.split("..."))
        assert re.fullmatch(pattern, squeeze(printed)), f"{command}\n{printed}"
        ran += 1
    assert ran >= 10


def test_the_lease_script_in_the_manual_loads_once(serve):
    script = re.search(r"(?s)### Leases\n.*?```sh\n(.*?)```", (ROOT / "docs/cli.md").read_text())[1]
    path = f"{BUILD}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "WARMCACHE_ADDR": serve().address}
    for made in ["first", "second"]:
        loader = f"make-report() {{ echo {made}; }}\n"
        assert run("bash", "-c", loader + script, env=environment).stdout == "first\n"
