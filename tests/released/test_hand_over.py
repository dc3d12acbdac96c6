"""Upgrading a running server of a release, by a take-over or by a move."""

import contextlib
import os
import signal
import subprocess

import pytest
from harness import BINARY, cli, eventually, hold_port, run
from history import contents, write_history
from packages import LANGUAGES
from releases import each_release
from traffic import Repeating, Traffic

WAYS = pytest.mark.parametrize("way", ["take-over", "move"])


def is_suspended(process):
    event = os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOHANG | os.WNOWAIT)
    return event is not None


@pytest.fixture
def upgrade(tmp_path):
    """Puts today's binary in a server's place, while `calls` go on.

    It is suspended after the first copy, so that a round has changes to carry.
    """
    with contextlib.ExitStack() as stack:

        def upgrade(server, way, calls, *flags):
            old, directory, address = server.process, server.directory, server.address
            if way == "move":
                flags += (f"--warm-from={address}",)
                directory = tmp_path / "destination"
                directory.mkdir()
                address = f"127.0.0.1:{stack.enter_context(hold_port()).getsockname()[1]}"
            command = [BINARY, "serve", "--take-over", f"--listen={address}", *flags]
            log = stack.enter_context(open(directory / "new-log", "w"))
            environment = os.environ | {"WARMCACHE_SUSPEND_AT": "took-round"}
            new = subprocess.Popen(command, cwd=directory, stderr=log, env=environment)
            stack.enter_context(new)
            stack.callback(new.kill)
            stack.callback(old.kill)

            def is_serving():
                logged = (directory / "new-log").read_text()
                assert new.poll() is None, logged
                return "serving address=" in logged

            eventually(lambda: is_suspended(new))
            calls.go_on()
            new.send_signal(signal.SIGCONT)
            eventually(is_serving)
            calls.go_on()
            if way == "take-over":
                assert old.wait(60) == 0
                calls.go_on()
            return new, address

        yield upgrade


@each_release("hand-over")
@WAYS
@pytest.mark.parametrize(("policy", "journal"), [("lru", "write"), ("tinylfu", "off")])
def test_no_call_fails_and_every_entry_keeps_its_place_and_deadline(
    release, old_binary, serve, upgrade, way, policy, journal
):
    flags = [f"--journal={journal}", "--snapshot-interval=0"]
    server = serve(f"--policy={policy}", "--max-bytes=70000000", *flags, binary=old_binary)
    write_history(server)
    traffic = Traffic(server.address, contents(server))
    with Repeating(traffic.step) as calls:
        new, address = upgrade(server, way, calls, *flags)
    # After a move, the old server forwards this.
    contents(server).check_against(traffic.expected())

    # Today's files must go on from where the release left them.
    server.kill()
    new.send_signal(signal.SIGKILL if journal == "write" else signal.SIGTERM)
    new.wait(60)
    files = server.directory if way == "take-over" else server.directory.parent / "destination"
    found, expected = contents(serve(f"--snapshot-dir={files}/snapshots")), traffic.expected()
    if journal == "write":
        # Reads are not journalled, so a crash loses part of the order.
        for it in [found, expected]:
            it.entries.sort(key=lambda entry: entry["key"])
    found.check_against(expected)


@each_release("hand-over")
@WAYS
@pytest.mark.parametrize("language", LANGUAGES)
def test_a_released_client_counts_on(
    release, old_binary, old_driver, serve, upgrade, way, language
):
    server = serve(binary=old_binary)
    client = old_driver(language, server.address)

    def count(number):
        counts = sum(client("count", keys=["n"] * 4, times=5), [])
        assert sorted(counts) == list(range(20 * number + 1, 20 * number + 21))

    with Repeating(count) as calls:
        _, address = upgrade(server, way, calls)
    assert cli("get", "n", "--addr", address)["text"] == str(20 * calls.steps)


@each_release("hand-over", lacking="named caches")
@WAYS
def test_a_release_is_refused_while_it_would_lose_a_cache_or_tags(
    release, old_binary, serve, tmp_path, way
):
    server = serve("--cache=pages")
    at = ["--addr", server.address]
    cli("put", "a", "1", "--tag=t", *at)
    place = [f"--listen={server.address}", f"--snapshot-dir={server.directory}/snapshots"]
    if way == "move":
        place = ["--listen=127.0.0.1:0", f"--snapshot-dir={tmp_path}/new", f"--warm-from={at[1]}"]
    for cause, cure in [
        ("named caches", ["cache", "delete", "pages", "--yes"]),
        ("tags", ["remove", "a"]),
    ]:
        refused = run(old_binary, "serve", "--take-over", *place, check=False, timeout=60)
        assert refused.returncode == 1
        assert cause in refused.stderr
        cli(*cure, *at)
    cli("put", "b", "1", *at)
    older = serve("--take-over", *place[1:], binary=old_binary, listen=place[0].split("=")[1])
    assert cli("keys", "--addr", older.address) == ["b"]


def token_flags(directory, *names):
    for name in names:
        (directory / name).write_text(f"{name}-secret")
    return [f"--{name}-file={directory / name}" for name in names]


@each_release("hand-over")
def test_a_released_server_with_tokens_moves_to_todays(release, old_binary, serve, tmp_path):
    flags = token_flags(tmp_path, "token", "admin-token")
    old = serve(*flags, binary=old_binary)
    cli("put", "a", "1", "--addr", old.address, flags[0])
    new = serve(*flags, "--take-over", f"--warm-from={old.address}")
    for server in [old, new]:
        assert cli("get", "a", "--addr", server.address, flags[0])["text"] == "1"


@each_release("hand-over", lacking="token proofs")
def test_a_release_that_proves_no_tokens_gets_the_cache_only_if_it_has_shown_them_all(
    release, old_binary, serve, tmp_path
):
    flags = token_flags(tmp_path, "token", "admin-token")
    old = serve(*flags)
    move = ["--take-over", f"--warm-from={old.address}"]
    place = ["--listen=127.0.0.1:0", f"--snapshot-dir={tmp_path / 'new'}"]
    refused = run(old_binary, "serve", *place, *flags, *move, check=False, timeout=60)
    assert refused.returncode == 1
    assert "cannot prove that it has the old server's tokens" in refused.stderr

    for own, shown in [([], []), (flags[1:], [f"--token-file={tmp_path / 'admin-token'}"])]:
        old = serve(*own)
        cli("put", "a", "1", "--addr", old.address, *shown)
        new = serve(*own, "--take-over", f"--warm-from={old.address}", binary=old_binary)
        for server in [old, new]:
            assert cli("get", "a", "--addr", server.address, *shown)["text"] == "1"


@each_release(lacking="hand-over")
def test_a_release_that_cannot_hand_over_is_named_and_serves_on(
    release, old_binary, serve, tmp_path
):
    old = serve(binary=old_binary)
    cli("put", "a", "1", "--addr", old.address)
    for flags in [
        ["--listen", old.address, "--snapshot-dir", old.directory / "snapshots"],
        ["--listen", "127.0.0.1:0", "--snapshot-dir", tmp_path / "new", "--warm-from", old.address],
    ]:
        refused = run(BINARY, "serve", "--take-over", *flags, check=False, timeout=60)
        assert refused.returncode == 1
        assert "first release" in refused.stderr
        assert cli("keys", "--addr", old.address) == ["a"]
    old.stop()
