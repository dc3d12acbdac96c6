"""Every released command, flag and variable is still accepted."""

import re

import pytest
from command_lines import TYPED, WRONG_USAGE, Lines, name_of
from harness import BINARY, hold_port, run
from help_text import commands_of
from releases import RELEASES, each_release


@pytest.fixture
def call(tmp_path):
    def call(binary, words, variables=()):
        options = {"cwd": tmp_path, "check": False, "input": "", "timeout": 60}
        return run(binary, *words, env=dict(variables), **options)

    return call


@pytest.fixture
def lines(old_binary, call):
    with hold_port() as held:
        address = f"127.0.0.1:{held.getsockname()[1]}"
        yield Lines(old_binary, lambda words: call(old_binary, words), address)


@each_release()
def test_each_line_ends_as_it_did(release, old_binary, lines, call):
    every = [words for own in lines.by_command.values() for words in own]
    assert {"--warm-from-ca=missing", "--journal=fsync", "-o=missing"} <= set(sum(every, []))
    if release == RELEASES[-1]:
        unused = [it for it in TYPED if not any(" ".join(w).startswith(it) for w in every)]
        assert not unused, "no release accepts these"
    for words in [*every, ["help"], ["help", "put"], ["--help"], ["-h"], ["--version"], ["-V"]]:
        then, now = call(old_binary, words), call(BINARY, words)
        assert now.returncode == then.returncode, f"{words}: {now.stderr}"


@each_release()
def test_each_variable_still_stands_for_its_flag(release, lines, call):
    checked = set()
    for command, flags in lines.commands.items():
        for flag in (it for it in flags.values() if it.variable):
            uses = ((it, word) for it in lines.by_command[command] for word in it)
            words, word = next(use for use in uses if name_of(use[1]) == flag.long)
            others = [it for it in words if it != word]
            taken = call(BINARY, others, {flag.variable: word.partition("=")[2] or "true"})
            assert taken.returncode != WRONG_USAGE, f"{flag.variable}: {taken.stderr}"
            # An unknown variable is accepted too, so only a refusal shows that this one is read.
            # No path is empty, and nothing but a path may be invalid UTF-8.
            statuses = (
                call(BINARY, others, {flag.variable: it}).returncode for it in ["", b"\xff"]
            )
            assert WRONG_USAGE in statuses, f"{command} ignores {flag.variable}"
            checked.add(flag.variable)
    assert {"WARMCACHE_ADDR", "WARMCACHE_JOURNAL"} <= checked


@each_release()
def test_each_default_is_what_it_was(release, old_binary):
    todays = commands_of(BINARY)
    # Today's help may leave a flag out, or say more of its default.
    pairs = [
        (flag, now)
        for command, flags in commands_of(old_binary).items()
        for flag in flags.values()
        if flag.default and (now := todays.get(command, {}).get(flag.long))
    ]
    assert "60s" in (flag.default for flag, _ in pairs)
    for then, now in pairs:
        assert re.match(rf"{re.escape(then.default)}($|, )", now.default or ""), (then, now)
