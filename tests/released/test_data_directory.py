"""The directories and files that a released server wrote open whole."""

import shutil

import grpc
import pytest
from harness import BINARY, cli, run
from history import contents, write_history
from releases import each_release
from traffic import Repeating, Traffic

POLICIES = pytest.mark.parametrize("policy", ["lru", "tinylfu"])


def check_opens_as(server, expected):
    for _ in ["from the released files", "from what a stop then wrote"]:
        contents(server).check_against(expected)
        server.stop()
        server.start()
    assert not list(server.directory.parent.glob("**/*.damaged"))


@each_release()
@POLICIES
def test_a_snapshot_and_the_journal_after_it(release, old_binary, serve, tmp_path, policy):
    written = tmp_path / "written"
    flags = ["--journal=write", "--max-capacity=5000", "--max-bytes=7000000", f"--policy={policy}"]
    old = serve(*flags, f"--snapshot-dir={written}", binary=old_binary)
    write_history(old)
    expected = contents(old)
    old.kill()
    assert {path.suffix for path in written.iterdir()} >= {".wcs", ".wcj"}
    assert len(expected.entries) > 2000 and len(expected.deadlines) == 4
    assert expected.settings == ("400000", "7000000", policy)

    def open_copy(name, *flags, **options):
        copy = shutil.copytree(written, tmp_path / name)
        return serve(f"--snapshot-dir={copy}", *flags, **options)

    # Reads are not journalled, so the order to expect is the one that the release recovers.
    recovered = contents(open_copy("released", binary=old_binary))
    assert recovered.by_key() == expected.by_key()
    expected.entries = recovered.entries
    for journal in ["off", "write"]:
        check_opens_as(open_copy(journal, f"--journal={journal}"), expected)


@each_release("rounds")
@POLICIES
def test_a_snapshot_with_rounds_from_a_stop_under_traffic(release, old_binary, serve, policy):
    # It has rounds only if a call came during the save, which is likely and not certain.
    for _ in range(20):
        old = serve(f"--policy={policy}", binary=old_binary)
        write_history(old)
        traffic = Traffic(old.address, contents(old))
        with pytest.raises(grpc.RpcError, match="UNAVAILABLE"), Repeating(traffic.step) as calls:
            calls.go_on()
            old.stop()
            calls.thread.result(60)
        newest = max(old.directory.glob("snapshots/*.wcs"))
        if has_rounds := newest.read_bytes()[8:12] != (1).to_bytes(4, "little"):
            break
    assert has_rounds
    check_opens_as(serve(f"--snapshot-dir={newest.parent}"), traffic.expected())


@each_release("marker")
def test_the_marker_shows_that_the_last_segment_is_missing(release, old_binary, serve):
    old = serve("--journal=write", binary=old_binary)
    cli("put", "a", "old", "--addr", old.address)
    cli("save", "--addr", old.address)
    cli("put", "a", "new", "--addr", old.address)
    old.kill()
    files = old.directory / "snapshots"
    max(files.glob("*.wcj")).unlink()
    new = serve("--journal=write", f"--snapshot-dir={files}")
    assert "last segment is missing" in new.log()
    assert cli("keys", "--addr", new.address) == []


@each_release("marker")
@pytest.mark.parametrize("journal", ["off", "write"])
def test_the_marker_shows_whether_a_crash_lost_writes(release, old_binary, serve, journal):
    old = serve(f"--journal={journal}", binary=old_binary)
    old.kill()
    new = serve(f"--snapshot-dir={old.directory}/snapshots")
    assert ("did not stop cleanly" in new.log()) == (journal == "off")


@each_release("hand-over")
def test_both_directories_of_a_move(release, old_binary, serve):
    origin = serve(binary=old_binary)
    write_history(origin)
    expected = contents(origin)
    destination = serve("--take-over", f"--warm-from={origin.address}", binary=old_binary)
    for server, record in [(origin, "moved-to"), (destination, "moved-in")]:
        server.stop()
        assert (server.directory / "snapshots" / record).exists()
        server.binary = BINARY

    # With the same flags, and nobody at the origin to ask.
    destination.start()
    check_opens_as(destination, expected)
    origin.start()
    assert "forwarding address=" in origin.log()
    cli("put", "replaced", "after the move", "--addr", destination.address)
    assert cli("get", "replaced", "--addr", origin.address)["text"] == "after the move"


@each_release()
def test_a_backup_and_an_export(release, old_binary, serve, tmp_path):
    old, backup, lines = serve(binary=old_binary), tmp_path / "backup.wcs", tmp_path / "lines"
    write_history(old)
    expected = contents(old)
    run(old_binary, "backup", backup, "--addr", old.address, timeout=60)
    run(old_binary, "snapshot", "export", backup, "--output", lines, timeout=60)
    run(BINARY, "snapshot", "import", lines, "--output", tmp_path / "imported.wcs", timeout=60)
    for file in [backup, tmp_path / "imported.wcs"]:
        # Lines carry no limits.
        new = serve("--max-capacity=400000")
        cli("restore", file, "--addr", new.address)
        contents(new).check_against(expected)
