"""The builds that the tests of a `release` use."""

import os
import shutil

import pytest
from compiling import compile_today
from driving import Driver
from harness import BUILD
from old_packages import node_project_of, python_of
from sources import source_of
from workspace import build_releases


@pytest.fixture(scope="session")
def built(build_once):
    build_once("releases", lambda _: build_releases())


@pytest.fixture
def old_binary(built, release):
    return BUILD / f"warmcache-{release}"


@pytest.fixture(scope="session")
def todays_library(built, build_once):
    """Gives the file of today's library with those features."""

    def todays_library(features):
        name = "-".join(["library", *features])
        [file] = build_once(name, lambda it: compile_today(features, it)).iterdir()
        return file

    return todays_library


@pytest.fixture
def copy_into(tmp_path):
    """Copies a Node program to where it imports a project's `warmcache`."""

    def copy_into(project, program):
        directory = tmp_path / f"in-{project.name}"
        if not directory.exists():
            directory.mkdir()
            os.symlink(project / "node_modules", directory / "node_modules")
        return shutil.copy(program, directory)

    return copy_into


@pytest.fixture
def old_driver(request, release, copy_into):
    """Starts the release's driver, on its own package or on today's, and ends it with the test."""
    drivers, programs = [], source_of(release) / "tests/clients/drivers"

    def start(language, addr, on_today=False):
        fixture = request.getfixturevalue
        if language == "rust":
            assert not on_today
            fixture("built")
            command = [BUILD / f"driver-{release}"]
        elif language == "node":
            project = fixture("node_project") if on_today else node_project_of(release)
            command = ["node", copy_into(project, programs / "driver.mjs")]
        else:
            python = fixture("python") if on_today else python_of(release)
            command = [python, programs / "driver.py", language]
        drivers.append(Driver(command, {"addr": addr, "timeout": 30}))
        return drivers[-1]

    yield start
    for driver in drivers:
        driver.kill()
