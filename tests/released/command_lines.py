"""Command lines that a release accepts, and that between them use every flag in its help.

Each names files that are missing, so it stops once its arguments have been accepted, before it
would listen or connect.
"""

import re

from help_text import commands_of

WRONG_USAGE = 2

# What the help cannot supply: arguments, and the forms that values take. Flags are added to these.
# A release leaves out any that it does not accept.
TYPED = [
    "serve --policy=lru --snapshot-interval=0 --max-value-size=1MB --max-bytes=1GiB",
    "serve --policy=tinylfu --max-capacity=10k --default-ttl=1h30m --max-streams=1_000",
    "get key",
    "get key --peek",
    "put key",
    "put key value --ttl=5m --if-absent",
    "put key -1 --if-present",
    "put key --file=missing --if-equals=old",
    "remove key",
    "expire key 5m",
    "expire key --never",
    "incr key",
    "incr key -5",
    "lease key 7 1m",
    "lease key 7 --release",
    "resize 1000",
    "resize --max-capacity=1000",
    "resize --max-bytes=1GiB",
    "restore snapshot-0000000001.wcs",
    "backup copy.wcs",
    "snapshot inspect missing",
    "snapshot verify missing",
    "snapshot export missing",
    "snapshot import missing --output=missing",
    "snapshot import missing -o=missing",
    "snapshot import missing -o out",
    "snapshot import missing --snapshot-dir=snapshots",
    "simulate missing --capacity=10",
    "simulate missing --capacity=10,1k --policy=lru,tinylfu",
    *(f"completions {shell}" for shell in ["bash", "elvish", "fish", "powershell", "zsh"]),
]
# A value for a flag, by its own name or else by the name that the help gives its value.
SAMPLES = {
    "--listen": "127.0.0.1:0",
    "--memory-limit": "1GiB",
    "--metrics-listen": "127.0.0.1:0",
    "--socket-mode": "660",
    "ADDR": "{address}",
    "DIR": "snapshots",
    "FILE": "missing",
    "N": "16",
    "NAME": "node",
    "POLICY": "lru",
    "PREFIX": "a",
    "SIZE": "9MiB",
    "TEXT": "old",
    "TIME": "5m",
    "TOKEN": "7",
}
# On every line that can have them.
STOPPERS = ["--addr", "--listen", "--token-file"]


def name_of(word):
    return word.partition("=")[0]


class Lines:
    """`call(words)` runs the release. `address` is a port that the test holds."""

    def __init__(self, binary, call, address):
        self.call, self.address, self.commands = call, address, commands_of(binary)
        self.by_command = {command: list(self.lines_of(command)) for command in self.commands}

    def spellings(self, flag):
        """The flag by each of its names, with each of its choices."""
        names = list(filter(None, [flag.long, flag.short]))
        if not flag.value_name:
            return names
        sample = SAMPLES.get(flag.long) or SAMPLES.get(flag.value_name)
        assert flag.choices or sample, f"add a value for {flag.long} to SAMPLES"
        values = flag.choices or [sample.format(address=self.address)]
        return [f"{name}={value}" for name in names for value in values]

    def accepted(self, words, flags):
        """The line with any flags that it requires, or None if the release refuses it."""
        done = self.call(words)
        if done.returncode != WRONG_USAGE:
            return words
        required = re.findall(r"(?m)^  (--[\w-]+)", done.stderr)
        more = [self.spellings(flags[it])[0] for it in required if it not in map(name_of, words)]
        return self.accepted(words + more, flags) if more else None

    def lines_of(self, command):
        flags = self.commands[command]
        stoppers = [self.spellings(flags[it])[0] for it in STOPPERS if it in flags]
        typed = [it.split() for it in TYPED if tuple(it.split()[: len(command)]) == command]
        # Also as they are, so that a flag which has become required shows.
        starts = [self.accepted([*it, *stoppers], flags) for it in [command, *typed]]
        starts = list(filter(None, starts))
        assert starts, f"add a line for `{' '.join(command)}` to TYPED"
        yield from starts

        left = [word for it in flags.values() for word in self.spellings(it)]
        # As many on one line as go together, so that a new conflict shows.
        while left:
            before = len(left)
            for line in starts:
                for word in list(left):
                    if longer := line if word in line else self.accepted([*line, word], flags):
                        line = longer
                        left.remove(word)
                if line not in starts:
                    yield line
            assert len(left) < before, f"for {left} of {command}, add to SAMPLES or to TYPED"
