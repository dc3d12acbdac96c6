"""One directory on NFS, as two machines see it."""

import contextlib
import signal
import subprocess
from pathlib import Path

import pytest
from harness import BINARY, cli, eventually, run, suspend

EXPORT = Path("/private/disk/export")
REFUSED = 4


@pytest.fixture(scope="module")
def nfs_server():
    EXPORT.mkdir()
    run("mount", "-t", "nfsd", "nfsd", "/proc/fs/nfsd")
    run("exportfs", "-o", "rw,fsid=0,no_root_squash,no_subtree_check", f"127.0.0.1:{EXPORT}")
    with subprocess.Popen(["rpc.mountd", "--foreground", "-N", "2", "-N", "3"]) as mountd:
        try:
            run("rpc.nfsd", "-N", "3", "--grace-time", "10", "--lease-time", "10", "2")
            yield
        finally:
            mountd.terminate()


@pytest.fixture
def directories(nfs_server, tmp_path):
    """With a superblock each, the mounts share no cached file and no local lock."""
    (EXPORT / tmp_path.name).mkdir()
    mounts = [tmp_path / "first", tmp_path / "second"]
    for mount in mounts:
        mount.mkdir()
        run("mount", "-t", "nfs4", "-o", "nosharecache", f"127.0.0.1:/{tmp_path.name}", mount)
    assert mounts[0].stat().st_dev != mounts[1].stat().st_dev
    yield [mount / "cache" for mount in mounts]
    run("umount", "--lazy", *mounts)


def flags(directory):
    return ["--snapshot-dir", directory, "--journal", "fsync"]


def assert_kept_out(directory):
    command = [BINARY, "serve", "--listen", "127.0.0.1:0", *flags(directory)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as second:
        try:
            last = next((it for it in second.stderr if "serving" in it or "in use" in it), "")
            assert "in use by another warmcache" in last
            assert second.wait(60) == 1
        finally:
            second.kill()


def test_a_second_machine_is_kept_out_until_the_first_server_has_ended(serve, directories):
    first = serve(*flags(directories[0]))
    cli("put", "a", "1", "--addr", first.address)
    assert_kept_out(directories[1])
    cli("put", "b", "1", "--addr", first.address)
    first.kill()
    assert cli("keys", "--addr", serve(*flags(directories[1])).address) == ["b", "a"]


def test_it_is_kept_out_after_a_take_over(serve, directories):
    first = serve(*flags(directories[0]))
    for _ in range(2):
        first.take_over(*flags(directories[0]))
        assert_kept_out(directories[1])
    cli("put", "a", "1", "--addr", first.address)


@pytest.mark.parametrize("deleter", [0, 1])
def test_it_is_kept_out_after_the_lock_file_was_deleted(serve, directories, deleter):
    first = serve(*flags(directories[0]))
    (directories[deleter] / "warmcache.lock").unlink()
    # On the server's own disk, where no client's cache is in the way.
    on_disk = EXPORT / directories[0].parents[1].name / "cache/warmcache.lock"
    eventually(on_disk.exists, seconds=10)
    cli("save", "--addr", first.address)
    assert_kept_out(directories[1])


def test_a_server_that_was_displaced_meanwhile_refuses_writes(serve, directories):
    first = serve(*flags(directories[0]))
    with paused(first):
        (directories[1] / "warmcache.lock").unlink()
        second = serve(*flags(directories[1]))
        cli("put", "second", "1", "--addr", second.address)
    first.logged("another server has taken")
    put = run(BINARY, "put", "first", "1", "--addr", first.address, check=False)
    assert put.returncode == REFUSED
    first.process.terminate()
    assert first.process.wait(60) == 1
    second.kill()
    second.start()
    assert cli("keys", "--addr", second.address) == ["second"]


@contextlib.contextmanager
def paused(server):
    suspend(server.process)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)
