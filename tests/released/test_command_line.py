"""Every released command, flag and variable is still accepted.

Each line below names files that are missing, so it stops once its arguments have been accepted,
before it would listen or connect.
"""

import re
import socket
from itertools import product

import pytest
from harness import BINARY, run

WRONG_USAGE = 2

SERVE = """
    --listen=127.0.0.1:0 --max-capacity=10k --max-bytes=1GiB --max-value-size=1MB --default-ttl=5m
    --threads=1 --metrics-listen=127.0.0.1:0 --snapshot-dir=snapshots --snapshot-interval=0
    --snapshot-keep=2 --max-snapshot-age=1h --journal-max-size=1MiB --drain-timeout=1s
    --tls-cert=missing --tls-key=missing --tls-client-ca=missing --token-file=missing
    --admin-token-file=missing --allow-unauthenticated --max-connections=9 --max-streams=9
    --max-watchers=9 --max-listings=9 --max-bytes-in-flight=9MiB --handshake-timeout=1s
    --keepalive=1s --require-slot --slots=16 --warm-from={address} --warm-from-token-file=missing
    --warm-from-ca=missing --warm-from-server-name=node
"""
GLOBAL = "--addr={address} --json"
CONNECTION = """
    --token-file=missing --tls-ca=missing --tls-cert=missing --tls-key=missing
    --tls-server-name=node --timeout=1s --slots=16
"""
CLIENT_COMMANDS = [
    "get key --peek",
    "put key value --ttl=5m --if-absent",
    "put key -1 --if-present",
    "put key --file=missing --if-equals=old",
    "put key --null",
    "put key",
    "remove key --if-equals=old",
    "expire key 5m",
    "expire key --never",
    "stats",
    "resize 1000",
    "resize --max-capacity=1000 --max-bytes=1GiB",
    "keys --prefix=a --limit=5",
    "clear --prefix=a",
    "watch --prefix=a --values",
    "save",
    "snapshots",
    "restore",
    "restore snapshot-0000000001.wcs",
    "backup copy.wcs",
    "advise",
    "prune --proxy={address}",
]
OFFLINE_COMMANDS = [
    "snapshot inspect missing",
    "snapshot verify missing",
    "snapshot export missing --output=out",
    "snapshot export missing -o out",
    "snapshot import missing --output=out",
    "snapshot import missing -o out",
    "snapshot import missing --snapshot-dir=snapshots",
    "simulate missing --capacity=10,1k --policy=lru,tinylfu",
    *(f"completions {shell}" for shell in ["bash", "elvish", "fish", "powershell", "zsh"]),
]
# As little as each command takes, so that a flag which has become required shows.
SHORTEST = [
    "serve --listen=127.0.0.1:0 --token-file=missing",
    *(
        f"{command} --addr={{address}} --token-file=missing"
        for command in [*CLIENT_COMMANDS, "get key", "remove key", "keys", "clear", "watch"]
    ),
    "snapshot inspect missing",
    "snapshot verify missing",
    "snapshot export missing",
    "snapshot import missing --output=out",
    "completions bash",
    "simulate missing --capacity=10",
]
LINES = [
    f"serve {SERVE} --journal=off --policy=lru --log-format=text",
    f"serve {SERVE} --journal=write --policy=tinylfu --log-format=json",
    f"serve {SERVE} --journal=fsync",
    *(f"{command} {CONNECTION} {GLOBAL}" for command in CLIENT_COMMANDS),
    *(f"{command} {GLOBAL}" for command in OFFLINE_COMMANDS),
    *SHORTEST,
    *["help", "help put", "--help", "-h", "--version", "-V"],
]


@pytest.fixture(scope="module")
def lines():
    """As lists of words. Their address is a port that this test holds, and that takes no call."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        yield [line.format(address=address).split() for line in LINES]


@pytest.fixture
def call(tmp_path):
    def call(binary, words, variables=()):
        return run(binary, *words, env=dict(variables), cwd=tmp_path, check=False, timeout=60)

    return call


def flags_by_command(binary, command=()):
    """From the binary's help: each command with its flags, and each flag's variable or None."""
    text = run(binary, *command, "-h", env={}).stdout
    if listed := re.search(r"(?s)Commands:\n(.*?)\n\n", text):
        for name in re.findall(r"(?m)^  (?!help)(\w+)", listed[1]):
            yield from flags_by_command(binary, (*command, name))
        return
    flags = {}
    for option in re.split(r"(?m)^(?=  -\w, --|      --)", text)[1:]:
        variable = re.search(r"\[env:\s+(\w+)=", option)
        for flag in filter(None, re.match(r"\s+(?:(-\w), )?(--[\w-]+)", option).groups()):
            flags[flag] = variable and variable[1]
    # The help of serve shows the client's flags too, which it refuses.
    for flag in ["-h", "--help", *(["--addr", "--json"] if command == ("serve",) else [])]:
        del flags[flag]
    yield command, flags


def uses(lines, command, flag):
    """Each line of `command` that gives `flag`, with that word."""
    own = [words for words in lines if tuple(words[: len(command)]) == command]
    return [(words, word) for words in own for word in words if word.split("=")[0] == flag]


def test_the_lines_use_every_flag_of_every_released_command(released_binary, lines):
    commands = dict(flags_by_command(released_binary))
    assert "--warm-from-ca" in commands["serve",] and "-o" in commands["snapshot", "import"]
    for command, flags in commands.items():
        assert [flag for flag in flags if not uses(lines, command, flag)] == [], command


def test_each_line_ends_as_it_did_in_the_release(released_binary, lines, call):
    for words in lines:
        then, now = call(released_binary, words), call(BINARY, words)
        assert then.returncode != WRONG_USAGE, then.stderr
        assert now.returncode == then.returncode, f"{words}: {now.stderr}"


def test_each_variable_still_stands_for_its_flag(released_binary, lines, call):
    variables = [
        (uses(lines, command, flag)[0], variable)
        for command, flags in flags_by_command(released_binary)
        for flag, variable in flags.items()
        if variable
    ]
    assert {"WARMCACHE_ADDR", "WARMCACHE_JOURNAL"} <= {variable for _, variable in variables}
    for ((words, flag), variable), binary in product(variables, [released_binary, BINARY]):
        others = [word for word in words if word != flag]
        taken = call(binary, others, {variable: flag.partition("=")[2] or "true"})
        assert taken.returncode != WRONG_USAGE, f"{variable}: {taken.stderr}"
        # An unknown variable is accepted too, so only a refusal shows that this one is read.
        # No path is empty, and nothing but a path may be invalid UTF-8.
        statuses = [call(binary, others, {variable: bad}).returncode for bad in ["", b"\xff"]]
        assert WRONG_USAGE in statuses, f"{binary} ignores {variable} in {words[0]}"
