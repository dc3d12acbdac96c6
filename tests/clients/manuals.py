"""Running the packages' examples and manuals, today's or a release's."""

import os
import re
import subprocess

import pytest
from harness import eventually, need


def code_in(page, language, address):
    """All of a page's examples, as one program."""
    blocks = re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())
    assert blocks
    return "\n".join(blocks).replace("127.0.0.1:50051", address)


def outline(printed):
    """An example's lines, without their order or the times and process ids, which vary."""
    assert printed
    return sorted(re.sub(r"process \d+|\d+ m?s\b", "", printed).splitlines())


def with_package(python):
    """For the tests' own interpreter, which has mypy and redis-py."""
    [packages] = python.parents[1].glob("lib/*/site-packages")
    return {**os.environ, "PYTHONPATH": str(packages)}


@pytest.fixture
def redis_url(tmp_path):
    """An empty Redis, which ends with the test."""
    need("redis-server")
    socket = tmp_path / "redis.sock"
    flags = ["--port", "0", "--unixsocket", socket, "--save", "", "--logfile", tmp_path / "log"]
    with subprocess.Popen(["redis-server", *flags]) as process:
        try:
            eventually(socket.exists)
            yield f"unix://{socket}"
        finally:
            process.kill()
