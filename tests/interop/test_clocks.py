"""TTLs and ages when the machine sleeps, or its clock is wrong."""

import sys
from pathlib import Path

import pytest
from harness import BINARY, cli, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs LD_PRELOAD")

HOUR, DAY = 3600, 86400


@pytest.fixture
def shift_clocks(tmp_path, monkeypatch):
    """Moves the clocks of every process that the test starts, also while it runs."""
    library, shifts = tmp_path / "shifted_clocks.so", tmp_path / "shifts"
    run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("shifted_clocks.c"))
    monkeypatch.setenv("LD_PRELOAD", str(library))
    monkeypatch.setenv("SHIFTED_CLOCKS", str(shifts))

    def shift(wall, asleep=0):
        shifts.with_suffix(".new").write_text(f"{wall} {asleep}")
        shifts.with_suffix(".new").replace(shifts)

    return shift


def put(server, key, ttl):
    cli("put", key, "1", "--ttl", f"{ttl}s", "--addr", server.address)


def seconds_left(server, key):
    if run(BINARY, "get", key, "--addr", server.address, check=False).returncode == 1:
        return None
    return cli("get", key, "--addr", server.address)["ttl_seconds"]


def test_time_asleep_counts_and_a_step_of_the_wall_clock_does_not(shift_clocks, serve):
    server = serve()
    put(server, "short", HOUR)
    put(server, "long", 3 * HOUR)
    shift_clocks(wall=DAY)
    assert HOUR - 60 < seconds_left(server, "short") <= HOUR
    shift_clocks(wall=DAY + 2 * HOUR, asleep=2 * HOUR)
    assert seconds_left(server, "short") is None
    assert HOUR - 60 < seconds_left(server, "long") <= HOUR


@pytest.mark.parametrize(("journal", "end"), [("off", "stop"), ("fsync", "kill")])
def test_a_clock_that_is_behind_extends_no_ttl(shift_clocks, serve, journal, end):
    server = serve(f"--journal={journal}")
    put(server, "key", HOUR)
    getattr(server, end)()
    shift_clocks(wall=-30 * DAY)
    server.start()
    assert HOUR - 60 < seconds_left(server, "key") <= HOUR
    assert "from the future" in (server.directory / "log").read_text()

    # Time counts again from that start, though the clock stays wrong.
    server.kill()
    shift_clocks(wall=-30 * DAY + 2 * HOUR)
    server.start()
    assert seconds_left(server, "key") is None


@pytest.mark.parametrize(("journal", "end"), [("off", "stop"), ("fsync", "kill")])
def test_a_file_from_the_future_is_not_fresh(shift_clocks, serve, journal, end):
    server = serve(f"--journal={journal}", "--max-snapshot-age=100d")
    put(server, "old", HOUR)
    getattr(server, end)()
    shift_clocks(wall=-30 * DAY)
    server.start()
    assert seconds_left(server, "old") is None

    put(server, "new", HOUR)
    getattr(server, end)()
    server.start()
    assert seconds_left(server, "new") is not None
