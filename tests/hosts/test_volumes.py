"""File systems that only root can set up."""

import fcntl

import pytest
from harness import cli, eventually, run


def test_a_volume_with_no_room_for_the_lock_file_is_served_and_locked_later(serve, tmp_path):
    volume = tmp_path / "volume"
    volume.mkdir()
    run("mount", "-t", "tmpfs", "-o", "nr_inodes=8", "tmpfs", volume)
    server = serve("--snapshot-dir", volume)
    cli("put", "a", "1", "--addr", server.address)
    server.stop()
    (volume / "warmcache.lock").unlink()
    with pytest.raises(OSError, match="No space left"):
        for number in range(8):
            (volume / f"filler-{number}").touch()
    server.start()
    server.take_over("--snapshot-dir", volume)
    assert cli("keys", "--addr", server.address) == ["a"]

    for filler in volume.glob("filler-*"):
        filler.unlink()
    eventually((volume / "warmcache.lock").exists)
    cli("save", "--addr", server.address)
    with open(volume / "warmcache.lock") as lock, pytest.raises(BlockingIOError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
