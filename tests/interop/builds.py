"""Builds that tests make for themselves, which is safe while other tests run beside them."""

import contextlib
import os
import shutil

import pytest
from filelock import FileLock
from harness import BUILD, ROOT, run
from manifests import profiles_for, write_toml

# Apart from today's build, since cargo takes every copy of warmcache for the same package.
OUTSIDE = BUILD.parent / "outside"
SETTINGS = OUTSIDE / "settings.toml"
# Optimizing them takes minutes. The last is the project that a test makes of the README.
UNOPTIMIZED = ["warmcache", "warmcache-python", "user"]
PATIENCE = 1500


def copy_todays_build():
    """Cargo then finds most dependencies compiled. Its own lock keeps the files still meanwhile."""
    draft = OUTSIDE / "draft"
    draft.mkdir(exist_ok=True)
    files = [BUILD / it for it in [".fingerprint", "build", "deps"]]
    run("flock", BUILD / ".cargo-lock", "cp", "--archive", *files, draft, timeout=PATIENCE)
    draft.rename(OUTSIDE / "debug")


@contextlib.contextmanager
def outside_build():
    """Gives a `run` for cargo or maturin. Copy what it makes out of OUTSIDE before leaving."""

    def build(*command, **options):
        environment = os.environ | {"CARGO_TARGET_DIR": str(OUTSIDE)}
        # Tests that are running, some with short deadlines, get the cores first.
        command = ["nice", *command, "--config", SETTINGS]
        return run(*command, env=environment, timeout=PATIENCE, **options)

    OUTSIDE.mkdir(parents=True, exist_ok=True)
    with FileLock(OUTSIDE.with_suffix(".lock"), timeout=PATIENCE):
        if not (OUTSIDE / "debug").exists():
            copy_todays_build()
        write_toml(SETTINGS, {"profile": profiles_for(UNOPTIMIZED)})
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
