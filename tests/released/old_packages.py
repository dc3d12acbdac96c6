"""The Python and Node packages of a release, built from its source."""

import filecmp
import shutil

from harness import ROOT, need, run
from packages import install_wheel
from sources import kept, source_of


def python_of(release):
    """An interpreter that has the release's wheel, and nothing else."""
    source = source_of(release) / "clients/python"
    return kept(f"python-{release}", lambda site: install_wheel(source, site)) / "venv/bin/python"


def node_project_of(release):
    """A directory in which `warmcache` is the release's package."""
    need("npm")

    def install(site):
        # Where the build finds the protos.
        (site / "proto").symlink_to(source_of(release) / "proto")
        package, todays = site / "clients/node", ROOT / "clients/node"
        shutil.copytree(source_of(release) / "clients/node", package)
        if filecmp.cmp(package / "package-lock.json", todays / "package-lock.json", shallow=False):
            shutil.copytree(todays / "node_modules", package / "node_modules", symlinks=True)
        else:
            run("npm", "ci", "--ignore-scripts", "--no-audit", cwd=package, timeout=600)
        run("npm", "run", "build", cwd=package, timeout=600)
        (site / "node_modules").mkdir()
        (site / "node_modules/warmcache").symlink_to(package)

    return kept(f"node-{release}", install)
