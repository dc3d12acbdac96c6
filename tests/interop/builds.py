"""Builds that tests make for themselves, which is safe while other tests run beside them."""

import contextlib
import os
import shutil

import pytest
from filelock import FileLock
from harness import BUILD, ROOT, run

# Apart from today's build, since cargo takes every copy of warmcache for the same package.
OUTSIDE = BUILD.parent / "outside"
# The same for every build there, so that they share their dependencies. Optimizing takes minutes.
SETTINGS = {
    "CARGO_TARGET_DIR": str(OUTSIDE),
    "CARGO_INCREMENTAL": "0",
    "CARGO_PROFILE_DEV_DEBUG": "false",
    "CARGO_PROFILE_DEV_OPT_LEVEL": "0",
}
PATIENCE = 1500


@contextlib.contextmanager
def outside_build():
    """Gives a `run` for cargo or maturin. Copy what it makes out of OUTSIDE before leaving."""

    def build(*command, **options):
        # Tests that are running, some with short deadlines, get the cores first.
        return run("nice", *command, env=os.environ | SETTINGS, timeout=PATIENCE, **options)

    OUTSIDE.mkdir(parents=True, exist_ok=True)
    with FileLock(OUTSIDE.with_suffix(".lock"), timeout=PATIENCE):
        # Or cargo reuses what it compiled from another copy, whose files are no older.
        build("cargo", "clean", "--package", "warmcache", cwd=ROOT)
        yield build


@pytest.fixture(scope="session")
def build_once(tmp_path_factory, worker_id):
    """`build_once(name, fill)` gives a directory that one worker has filled for them all."""
    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent

    def build_once(name, fill):
        directory, done = shared / name, shared / f"{name}.done"
        with FileLock(shared / f"{name}.lock", timeout=PATIENCE):
            if not done.exists():
                shutil.rmtree(directory, ignore_errors=True)
                directory.mkdir()
                fill(directory)
                done.touch()
        return directory

    return build_once
