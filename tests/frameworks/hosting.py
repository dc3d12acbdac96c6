"""A cache as a team would get it, and programs that use it through a framework."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from harness import ROOT, cli, run
from manuals import with_package

HERE = Path(__file__).parent
NODE_TOOLS = ROOT / "target/tools/node/node_modules"


class Team:
    """It has only its cache's token, and that cache has a default TTL."""

    def __init__(self, serve, directory):
        self.token_file = directory / "site.token"
        self.token_file.write_text("# for the site\nsite-secret\n")
        (directory / "admin.token").write_text("admin-secret\n")
        self.flags = ["--default-ttl", "1h", "--cache", "site,default-ttl=1h", "--journal", "write"]
        self.flags += ["--cache-token-file", f"site={self.token_file}"]
        self.flags += ["--admin-token-file", directory / "admin.token"]
        self.flags += ["--metrics-listen", "127.0.0.1:0"]
        self.server = serve(*self.flags)
        self.environment = {
            "ADDR": self.server.address,
            "TOKEN": "site-secret",
            "SERVER_PID": str(self.server.process.pid),
        }

    def cli(self, *arguments):
        place = ["--addr", self.server.address, "--cache", "site"]
        return cli(*arguments, *place, "--token-file", self.token_file)

    def python_environment(self, python, *paths):
        """For the tests' own interpreter, which has the frameworks."""
        environment = with_package(python) | self.environment | {"PYTHONDONTWRITEBYTECODE": "1"}
        environment["PYTHONPATH"] += "".join(f"{os.pathsep}{it}" for it in [HERE, *paths])
        return environment

    def run_python(self, python, *arguments, paths=()):
        environment = self.python_environment(python, *paths)
        return run(
            sys.executable, *arguments, env=environment, cwd=self.server.directory, timeout=300
        )


@pytest.fixture
def team(serve, tmp_path):
    return Team(serve, tmp_path)


def suite_of(package):
    """The tests in a framework's source package, which scripts/fetch-tools unpacks."""
    [tests] = (ROOT / "target/tools/suites").glob(f"{package}-*/tests")
    return tests


def checks_in(name):
    return re.findall(r"(?m)^def (check_\w+)", (HERE / name).read_text())


def link_packages(directory, node_project, *names):
    """Gives a project our package, and those of the tools that are named."""
    for name, source in [("warmcache", node_project / "node_modules")] + [
        (it, NODE_TOOLS) for it in names
    ]:
        link = directory / "node_modules" / name
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(source / name)


@contextlib.contextmanager
def running(command, log, **options):
    """A program and its children, with their output in the file `log`."""
    with open(log, "w") as output:
        command = [str(it) for it in command]
        process = subprocess.Popen(
            command, stdout=output, stderr=output, start_new_session=True, **options
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(log.read_text())
