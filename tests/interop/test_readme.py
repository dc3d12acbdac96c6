"""Runs the README's console sessions, and compares what they print."""

import os
import re

from harness import BUILD, ROOT, run


def steps():
    for block in re.findall(r"```console\n(.*?)```", (ROOT / "README.md").read_text(), re.S):
        for step in re.split(r"(?m)^\$ ", block)[1:]:
            yield step.split("\n", 1)


def squeeze(text):
    return re.sub(r"\s+", "", text)


def test_every_command_prints_what_the_readme_shows(serve):
    server = serve()
    path = f"{BUILD}{os.pathsep}{os.environ['PATH']}"
    ran = 0
    for command, shown in steps():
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
