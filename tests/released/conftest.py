"""The release that today's code must stay compatible with, taken from git and built."""

import io
import subprocess
import tarfile

import pytest
from harness import RELEASED_BUILD, ROOT, run

COMMIT = "dbeecc464994badacffbd7791dcd7dc44698f7d3"


@pytest.fixture(scope="session")
def released_source():
    source = RELEASED_BUILD / COMMIT
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, f"needs the whole git history: {archive.stderr.decode()}"
    # The files keep the commit's time, so cargo builds them only once.
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(source, filter="data")
    return source


@pytest.fixture(scope="session")
def released_binary(released_source):
    run("cargo", "build", "--locked", "--target-dir", RELEASED_BUILD, cwd=released_source)
    return RELEASED_BUILD / "debug/warmcache"
