"""What an operator does to a running server."""

import signal

import pytest
from driving import CallError
from harness import eventually

from .. import ballast, register
from ..checker import Runs
from ..stub import OVERLOADED, UNAUTHENTICATED


def save(run):
    run.save()


def restore(run):
    name, saved = run.save()
    run.traffic.go_on()
    start = run.history.now()
    try:
        run.stub("RestoreSnapshot", name=name)
    except CallError as error:
        # It may not fit beside a full cache, which must then be untouched.
        if error.kind != OVERLOADED or not run.flags.memory_mib:
            raise
        run.check_entries("a refused restore")
        run.stub("Clear", prefix=ballast.PREFIX)
        start = run.history.now()
        run.stub("RestoreSnapshot", name=name)
    run.history.add_to_every_key(register.load_snapshot, run.history.since(start), saved=saved)


def resize(run):
    start, before = run.history.now(), run.stub("GetStats").max_capacity
    capacity = int(run.expected_size * run.random.uniform(0.8, 0.95))
    run.stub("SetMaxCapacity", max_capacity=capacity)
    run.traffic.go_on()
    if (size := run.stub("GetStats").size) > capacity:
        run.report(f"resize: {size} entries in a capacity of {capacity}")
    run.stub("SetMaxCapacity", max_capacity=before)
    run.history.add_to_every_key(register.evict, run.history.since(start), Runs.ANY_TIMES)
    run.expected_size = capacity
    # Or the replay after a crash would shrink it again, and might choose other keys.
    run.save()


def invalidate_many(run):
    """More than are removed before the call returns."""

    def count():
        return sum(len(it.keys) for it in run.stub("ListKeys", prefix=tag))

    tag = ballast.prefix(0)
    run.expected_size -= count()
    run.stub("InvalidateTags", tags=[tag])
    if left := count():
        run.report(f"invalidate_many: {left} entries are still listed")
    run.keep_ballast()


def reload(run, *generations):
    servers = run.servers.running()

    def reloads():
        return sum(it.log().count("reloaded the tokens") for it in servers)

    before = reloads()
    run.credentials.accept(*generations)
    for server in servers:
        server.child.send_signal(signal.SIGHUP)
    eventually(lambda: reloads() == before + len(servers))


def rotate_tokens(run):
    """As the manual says: add the new ones, move the clients, and remove the old."""
    old, stranger = run.credentials.generation, run.new_stub()
    reload(run, old, old + 1)
    if run.flags.tokens:
        stranger("Contains", key="still let in")
        run.credentials.generation += 1
        run.connect()
        reload(run, old + 1)
        with pytest.raises(CallError, match=f"^{UNAUTHENTICATED}"):
            stranger("Contains", key="shut out")
    stranger.close()
