"""What scripts and monitoring read from a release is still there: statuses, JSON and metrics."""

import json
import re

import pytest
from command_lines import WRONG_USAGE
from harness import BINARY, run
from releases import RELEASES, each_release

# In order. A release leaves out any that it does not accept.
SCRIPT = [
    "put a 1 --ttl=1h",
    "put a 2 --if-absent",
    "put none --null",
    "get a",
    "get none",
    "get missing",
    "get missing --lease=1m",
    "lease missing 7 --release",
    "incr n 5",
    "incr none",
    "expire a 2h",
    "keys",
    "resize 100",
    "save",
    "snapshots",
    "stats",
    "advise",
    "backup copy.wcs",
    "snapshot inspect copy.wcs",
    "snapshot verify copy.wcs",
    "snapshot verify missing",
    "remove a",
    "remove a",
    "clear",
    "restore",
    "restore snapshot-0000000999.wcs",
]


def fields(value, path=""):
    """Each place in a JSON value that is not null, with its type."""
    if isinstance(value, dict):
        return {it for name in value for it in fields(value[name], f"{path}.{name}")}
    if isinstance(value, list):
        return {it for each in value for it in fields(each, f"{path}[]")}
    kind = "number" if type(value) in [int, float] else type(value).__name__
    return set() if value is None else {f"{path}: {kind}"}


@each_release()
@pytest.mark.parametrize("command_line", ["released", "today's"])
def test_each_command_gives_its_status_and_fields_on_todays_server(
    release, old_binary, serve, command_line
):
    old, new = serve(binary=old_binary), serve()
    binary, compared = old_binary if command_line == "released" else BINARY, set()

    def call(binary, server, line):
        options = {"env": {"WARMCACHE_ADDR": server.address}, "cwd": server.directory}
        done = run(binary, *line.split(), "--json", check=False, timeout=60, **options)
        return done.returncode, fields(json.loads(done.stdout or "null"))

    for line in SCRIPT:
        status, expected = call(old_binary, old, line)
        if status == WRONG_USAGE:
            assert release != RELEASES[-1], f"no release accepts `{line}`"
            continue
        found_status, found = call(binary, new, line)
        assert (found_status, expected - found) == (status, set()), line
        compared |= expected
    assert ".hits: number" in compared


@each_release()
def test_each_metric_keeps_its_name_and_type(release, old_binary, serve):
    def metrics(binary):
        server = serve("--metrics-listen=127.0.0.1:0", "--journal=write", binary=binary)
        for line in ["put a 1", "get a", "save"]:
            run(binary, *line.split(), "--addr", server.address, timeout=60)
        return set(re.findall(r"(?m)^# TYPE (.*)", server.metrics()))

    expected = metrics(old_binary)
    assert expected and expected - metrics(BINARY) == set()
