"""The commands as a person meets them, in tmux."""

import contextlib
import os
import re
import shlex
import threading

import grpc
import pytest
import stubs
from harness import BINARY, cli, eventually, need, run


class Terminal:
    """A tmux server of the test's own, with one shell."""

    def __init__(self, directory):
        self.tmux = ["tmux", "-u", "-f", "/dev/null", "-S", directory / "tmux"]
        path = f"{BINARY.parent}:{os.environ['PATH']}"
        shell = f"env PATH={shlex.quote(path)} PS1='$ ' sh"
        run(*self.tmux, "new-session", "-d", "-x", 80, "-y", 24, "-c", directory, shell)
        self.shows(r"\$")

    def press(self, *keys):
        run(*self.tmux, "send-keys", *keys)

    def type(self, line):
        self.press(line, "Enter")

    def shows(self, pattern):
        """Waits for it, and returns the screen."""
        screens = [""]

        def matches():
            screens.append(run(*self.tmux, "capture-pane", "-p", "-J").stdout)
            return re.search(pattern, screens[-1])

        try:
            eventually(matches, 30)
        except AssertionError:
            pytest.fail(f"no {pattern!r} in\n{screens[-1]}")
        return screens[-1]


@pytest.fixture
def terminal(tmp_path):
    need("tmux")
    terminal = Terminal(tmp_path)
    yield terminal
    run(*terminal.tmux, "kill-server")


@pytest.fixture
def traffic():
    """Starts gets on an address: three quarters of one hot key, and the rest of absent ones."""
    is_over, threads = threading.Event(), []

    def get(address):
        cache = stubs.Cache(stubs.connect(address))
        while not is_over.wait(0.005):
            with contextlib.suppress(grpc.RpcError):
                cache.get_many(["hot\x1b[2J", "hot\x1b[2J", "hot\x1b[2J", "absent"])

    def start(address):
        cli("put", "hot\x1b[2J", "1", "--addr", address)
        threads.append(threading.Thread(target=get, args=[address]))
        threads[-1].start()

    yield start
    is_over.set()
    for thread in threads:
        thread.join()


def test_top_fits_80_by_24_and_goes_on_across_a_restart(serve, terminal, traffic):
    server = serve("--memory-limit=200MiB", "--journal=write")
    traffic(server.address)
    terminal.type(f"warmcache top --interval 200ms --addr {server.address}; echo status $?")
    screen = terminal.shows(r"(?s)hit rate 7[45]\.\d%.*ops/s [1-9].*█.*7\d\.\d%.*hot\\u\{1b\}\[2J")
    for part in ["of 200.0 MiB", "none yet", "write, ", "of max_capacity", " ok ", "q: quit"]:
        assert part in screen, screen

    server.stop()
    terminal.shows(r"(?s) down .*cannot connect")
    server.start()
    terminal.shows(r"(?s) ok .*saved \d+s ago.*hit rate 7[45]\.")

    for width, height in [(20, 4), (1, 1), (160, 50)]:
        run(*terminal.tmux, "resize-window", "-x", width, "-y", height)
    terminal.shows(r"└─{158}┘\nq: quit")
    terminal.press("q")
    terminal.shows("status 0")
    assert run(*terminal.tmux, "display", "-p", "#{alternate_on} #{cursor_flag}").stdout == "0 1\n"


def test_top_shows_several_nodes_and_which_one_is_unwell(serve, terminal, traffic):
    well, unwell, gone = serve(), serve(), serve()
    traffic(well.address)
    gone.stop()
    (unwell.directory / "snapshots").rename(unwell.directory / "moved")
    (unwell.directory / "snapshots").write_text("not a directory")
    assert "cannot save" in run(BINARY, "save", "--addr", unwell.address, check=False).stderr
    addresses = f"{well.address},{unwell.address},{gone.address}"
    terminal.type(f"warmcache top --interval 200ms --addr {addresses}; echo status $?")
    terminal.shows(r"(?s) ok .* saves are failing .* down .*2 of 3 nodes are up")
    terminal.shows(r"(?s)snapshot #2 +cannot save.*q: quit +cannot connect")
    terminal.press("Tab")
    terminal.shows(rf"(?s){well.address}: warmcache .*none yet.*hot\\u")
    terminal.press("C-c")
    terminal.shows("status 0")


def test_top_says_why_it_cannot_run(serve, terminal, tmp_path):
    (tmp_path / "token").write_text("secret")
    server = serve("--admin-token-file", tmp_path / "token")
    terminal.type(f"warmcache top --addr {server.address}; echo status $?")
    terminal.shows(r"(?s)--token-file.*status 4")
    assert "needs a terminal" in run(BINARY, "top", "--addr", server.address, check=False).stderr


@pytest.mark.parametrize(
    ("command", "effect", "figure", "changed"),
    [
        ("resize 512M", "to 512,000,000 entries, and evicts nothing", "max_capacity", 512_000_000),
        ("resize --max-bytes 512", "to 512 B, and evicts about 2 of its 2 entries", "size", 0),
        ("resize --max-bytes 8GiB", "limit of 1,000,000 entries first", "max_bytes", 8 << 30),
        ("clear", "removes all of its 2 entries", "size", 0),
        ("restore", "replaces its 2 entries", "size", 1),
    ],
)
def test_a_command_on_the_whole_cache_asks_first(serve, terminal, command, effect, figure, changed):
    server = serve()
    for words in [["put", "a", "x" * 600], ["save"], ["put", "b", "x" * 600]]:
        cli(*words, "--addr", server.address)
    before = cli("stats", "--addr", server.address)[figure]
    for answer, status, expected in [("", 1, before), ("y", 0, changed)]:
        terminal.type(f"warmcache {command} --addr {server.address}; echo status $?")
        terminal.shows(rf"(?s){effect}.*Go on\? \[y/N\]\s*\Z")
        terminal.type(answer)
        terminal.shows(rf"status {status}")
        assert cli("stats", "--addr", server.address)[figure] == expected
    terminal.type(f"warmcache {command} --yes --addr {server.address}; echo again $?")
    terminal.shows("again 0")


def test_top_shows_each_cache_and_deleting_one_asks_first(serve, terminal):
    server = serve("--cache=pages", "--cache=sessions")
    cli("put", "a", "1", "--cache=pages", "--addr", server.address)
    terminal.type(f"export WARMCACHE_ADDR={server.address}; warmcache top; echo ended $?")
    terminal.shows(r"(?s)3 caches .*default .*pages .* 1 +66 B.*sessions ")
    terminal.press("q")
    terminal.shows("ended 0")
    for answer, status, left in [("", 1, 3), ("y", 0, 2)]:
        terminal.type("warmcache cache delete pages; echo status $?")
        terminal.shows(r"(?s)pages.*1 entr.*Go on\? \[y/N\]\s*\Z")
        terminal.type(answer)
        terminal.shows(rf"status {status}")
        assert len(cli("cache", "list", "--addr", server.address)["caches"]) == left


def test_resize_says_when_the_memory_limit_is_the_nearer(serve, terminal):
    server = serve("--memory-limit", "200MiB")
    terminal.type(f"warmcache resize --max-bytes 8GiB --addr {server.address}")
    terminal.shows(r"memory limit leaves room for only about 1\d\d\.\d MiB")


def test_a_terminal_gets_times_from_watch_and_no_snapshot(serve, terminal):
    server = serve()
    terminal.type(f"export WARMCACHE_ADDR={server.address}; warmcache backup -; warmcache watch")
    terminal.shows(r"(?s)a snapshot is not text.*watching")
    cli("put", "a", "1", "--ttl=1ms", "--addr", server.address)
    terminal.shows(r"\d\d:\d\d:\d\d\.\d{3}Z\s+expired\s+a")
