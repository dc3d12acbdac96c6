"""The releases' sources, taken from git, and what cargo says of a source."""

import json
import shutil
import subprocess
from functools import cache

from builds import PATIENCE
from filelock import FileLock
from harness import BUILD, run
from releases import git

HOME = BUILD.parent / "released"


def kept(name, fill):
    """A directory that `fill` makes once. A release never changes, so it serves later runs too."""
    directory, done = HOME / name, HOME / f"{name}.done"
    HOME.mkdir(parents=True, exist_ok=True)
    with FileLock(HOME / f"{name}.lock", timeout=PATIENCE):
        if not (done.exists() and directory.exists()):
            done.unlink(missing_ok=True)
            shutil.rmtree(directory, ignore_errors=True)
            directory.mkdir()
            fill(directory)
            done.touch()
    return directory


def source_of(release):
    def unpack(source):
        archive = git("archive", release.commit)
        # With the present time, so that cargo never takes an earlier build for theirs.
        subprocess.run(["tar", "-xm"], input=archive, cwd=source, check=True, timeout=60)

    return kept(f"source-{release}", unpack)


@cache
def packages_in(source):
    """By name, as `cargo metadata` describes them."""
    described = run("cargo", "metadata", "--no-deps", "--format-version=1", cwd=source, timeout=60)
    return {it["name"]: it for it in json.loads(described.stdout)["packages"]}


def crate_in(source):
    return packages_in(source)["warmcache"]


def targets_of(package, kind):
    """The first source file of each, by name."""
    return {it["name"]: it["src_path"] for it in package["targets"] if kind in it["kind"]}


def public_features(package):
    return [it for it in package["features"] if not it.startswith("_")]


def features_with(package, wanted):
    """The package's own features that `wanted` turn on."""
    known = package["features"]
    assert known.keys() >= set(wanted), f"{package['manifest_path']} lacks a feature of {wanted}"
    implied = ([it for it in known[name] if it in known] for name in wanted)
    return set(wanted).union(*(features_with(package, it) for it in implied))
