"""The Python and Node packages, built here and installed outside the checkout."""

import shutil
import sys

import pytest
from driving import Driver
from harness import BUILD, ROOT, need, run

DRIVERS = ROOT / "tests/clients/drivers"
LANGUAGES = ["rust", "python", "asyncio", "node"]


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    """An interpreter that has the wheel, and nothing else."""
    site = tmp_path_factory.mktemp("python")
    flags = ["--locked", "--target-dir", BUILD.parent, "--out", site]
    run("maturin", "build", *flags, cwd=ROOT / "clients/python")
    [wheel] = site.glob("warmcache-*-abi3-*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", site / "venv")
    interpreter = site / "venv/bin/python"
    run(sys.executable, "-m", "pip", "--python", interpreter, "install", "--no-index", wheel)
    return interpreter


@pytest.fixture(scope="session")
def node_project(tmp_path_factory):
    """A directory in which `warmcache` can be imported."""
    need("npm")
    site = tmp_path_factory.mktemp("node")
    run("npm", "pack", "--pack-destination", site, cwd=ROOT / "clients/node")
    (site / "package.json").write_text("{}")
    run("npm", "install", "--ignore-scripts", "--no-audit", *site.glob("*.tgz"), cwd=site)
    shutil.copy(DRIVERS / "driver.mjs", site)
    return site


@pytest.fixture
def connect_in(request):
    """Starts clients, each in a process of its own, and ends them with the test."""
    drivers = []

    def start(language, addr, **settings):
        if language == "rust":
            command = [BUILD / "examples/client_driver"]
        elif language == "node":
            command = ["node", request.getfixturevalue("node_project") / "driver.mjs"]
        else:
            command = [request.getfixturevalue("python"), DRIVERS / "driver.py", language]
        drivers.append(Driver(command, {"addr": addr, "timeout": 30, **settings}))
        return drivers[-1]

    yield start
    for driver in drivers:
        driver.kill()


@pytest.fixture(params=LANGUAGES)
def connect(request, connect_in):
    return lambda addr, **settings: connect_in(request.param, addr, **settings)
