"""A cluster's two nodes become two shards, and then a pair again."""

import pytest
from driving import CallError
from harness import eventually

from .. import register
from .failovers import allow_for_overhead


def scale(run):
    with pytest.raises(CallError, match="without --cluster"):
        run.stub("Scale", shards=2)


def make_up_shortage(run):
    """A server sheds only as it is written to, so earlier faults can leave it more entries than
    fit. It would lose those to any puts, and not only to a move's."""
    for _ in range(4):
        run.ballast.add_batch(run.stub)
    run.keep_ballast()
    run.traffic.go_on()
    run.expected_size = run.stub("GetStats").size


def scale_out_and_in(run):
    def has_settled(count):
        status = run.stub("GetClusterStatus")
        return status.settled and len(status.shards) == count

    if run.flags.memory_mib:
        make_up_shortage(run)
    for count in [2, 1]:
        # The first node gives and then takes, and each has buffers of its own.
        if run.flags.memory_mib:
            allow_for_overhead(run)
        start = run.history.now()
        run.stub("Scale", shards=count, confirm=True)
        eventually(lambda count=count: has_settled(count))
        run.history.add_to_every_key(register.hand_over, run.history.since(start))
        run.traffic.read_every_key()
        run.traffic.go_on()
        run.check_entries(f"scale to {count}")
    # Each shard's entries have kept their order, but not their places among the other's.
    if run.neighbour:
        if problem := run.ask_neighbour(lambda stub: run.neighbour.problem(stub, sorted)):
            run.report(f"scale: {problem}")
        run.ask_neighbour(run.neighbour.fill)
