"""The releases that today's code must stay compatible with. Every test here runs for each."""

import subprocess
from dataclasses import dataclass
from functools import cache

import pytest
from harness import ROOT

# Oldest first. To guard another release, add its commit.
COMMITS = [
    "dbeecc464994badacffbd7791dcd7dc44698f7d3",
    "38701f3d46b504abf25632a55b47f5e9fcb231fc",
]

# What not every release has, and a file that came with it.
SIGNS = {
    "drivers": "tests/clients/drivers/driver.rs",
    "encodings": "tests/golden/snapshot-v3-messagepack.wcs",
    "hand-over": "proto/warmcache/handover/v1/handover.proto",
    "marker": "tests/golden/marker-v1",
    "named caches": "src/cache_name.rs",
    "node": "clients/node/package.json",
    "python": "clients/python/pyproject.toml",
    "rounds": "tests/golden/snapshot-v2.wcs",
    "token proofs": "src/server/auth/proof.rs",
}


def git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, timeout=60)
    assert done.returncode == 0, f"needs the whole git history: {done.stderr.decode()}"
    return done.stdout


@cache
def files_of(commit):
    return git("ls-tree", "-r", "--name-only", commit).decode().splitlines()


@dataclass(frozen=True)
class Release:
    commit: str

    def __str__(self):
        return self.commit[:7]

    def has(self, ability):
        """Earlier releases count, so that a file which has moved does not turn its tests off."""
        so_far = COMMITS[: COMMITS.index(self.commit) + 1]
        return any(SIGNS[ability] in files_of(commit) for commit in so_far)


RELEASES = [Release(commit) for commit in COMMITS]


def each_release(having=None, lacking=None):
    """Runs a test for each release that it applies to."""
    chosen = [it for it in RELEASES if not having or it.has(having)]
    chosen = [it for it in chosen if not lacking or not it.has(lacking)]
    assert chosen
    return pytest.mark.parametrize("release", chosen, ids=str)
