"""The Python and Node packages, built here and installed outside the checkout."""

import os
import shutil
import sys

import pytest
from builds import outside_build
from driving import Driver
from harness import BUILD, ROOT, need, run

DRIVERS = ROOT / "tests/clients/drivers"
LANGUAGES = ["rust", "python", "asyncio", "node"]


def install_wheel(source, site):
    """Builds the Python package in `source`, and makes `site/venv` with that and nothing else."""
    with outside_build() as build:
        build("maturin", "build", "--locked", "--out", site, cwd=source)
    [wheel] = site.glob("warmcache-*-abi3-*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", site / "venv")
    run(sys.executable, "-m", "pip", "--python", site / "venv", "install", "--no-index", wheel)


@pytest.fixture(scope="session")
def python(build_once):
    """An interpreter that has the wheel."""
    site = build_once("python", lambda site: install_wheel(ROOT / "clients/python", site))
    return site / "venv/bin/python"


@pytest.fixture(scope="session")
def node_project(build_once):
    """A directory in which `warmcache` can be imported."""
    need("npm")

    def install(site):
        run("npm", "pack", "--pack-destination", site, cwd=ROOT / "clients/node")
        (site / "package.json").write_text("{}")
        run("npm", "install", "--ignore-scripts", "--no-audit", *site.glob("*.tgz"), cwd=site)
        shutil.copy(DRIVERS / "driver.mjs", site)

    return build_once("node", install)


@pytest.fixture
def node_26():
    node = ROOT / "target/tools/node-26/bin/node"
    if not node.exists():
        pytest.skip("Node 26 is not installed, which takes micromamba")
    return node


def run_node_checks(checks, server, node="node"):
    settings = {"ADDR": server.address, "SERVER_PID": str(server.process.pid)}
    run(node, checks, env=os.environ | settings, timeout=120)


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
