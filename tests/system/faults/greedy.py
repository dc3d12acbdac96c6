"""Callers that ask for too much. They may be refused, but may cost neither entries nor the limit.

Each makes sure that some of its calls were served, so that it cannot pass by being malformed.
"""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

from harness import eventually
from raw import CACHE

from .. import ballast
from ..flood import Flood
from ..stub import OVERLOADED, pb

KEY = "greedy"


def flood(run, **options):
    return Flood(run.servers.place.address, run.credentials, **options)


def expect_replies(connections, least=1):
    def have_come():
        for connection in connections:
            connection.round_trip()
        return sum(it.received for it in connections) >= least

    eventually(have_come)


def health_watches(run):
    """They need no token, so they are no excuse for refusing anyone who has one."""
    with flood(run) as connection:
        connection.open("/grpc.health.v1.Health/Watch", b"", 20_000)
        expect_replies([connection])
        run.traffic.go_on()


def watchers_and_clear(run):
    prefix, is_over = ballast.prefix(run.random.randrange(ballast.GROUPS)), threading.Event()

    def keep_reading(connections):
        while not is_over.wait(0.005):
            for connection in connections:
                connection.round_trip()

    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(flood(run)) for _ in range(8)]
        for connection in connections:
            connection.open(f"{CACHE}/Watch", pb.WatchRequest(), 8, run.credentials.headers())
        # The callers' own writes make events.
        expect_replies(connections)
        reader = stack.enter_context(ThreadPoolExecutor()).submit(keep_reading, connections)
        stack.callback(is_over.set)
        run.expected_size -= run.stub("Clear", prefix=prefix).removed
        run.traffic.go_on()
    reader.result()
    run.keep_ballast()


def lease_waiters(run):
    minute = {"seconds": 60}
    # A new key each time, since the last waiters may have left a lease behind.
    key = f"{KEY}/{run.random.random()}"
    token = run.stub("Get", key=key, lease=minute).lease_token
    assert token
    request = pb.GetRequest(key=key, lease=minute, wait=minute)
    with run.history.excusing(OVERLOADED), contextlib.ExitStack() as stack:
        connections = [stack.enter_context(flood(run)) for _ in range(30)]
        for connection in connections:
            connection.open(f"{CACHE}/Get", request, 1000, run.credentials.headers())
            connection.round_trip()
        run.traffic.go_on()
        assert run.stub("Put", key=key, text="loaded", condition={"lease_token": token}).stored
        expect_replies(connections)
    run.stub("Remove", key=key)


def unread_replies(run):
    value, request = bytes(400_000), pb.GetRequest(key=KEY)

    def is_stored():
        # W-TinyLFU may not keep it the first time.
        run.stub("Put", key=KEY, value=value, ttl={"seconds": 60})
        return all(run.stub("Get", key=KEY).found for _ in range(8))

    eventually(is_stored)
    # In a full cache that value evicts entries, and sheds up to twice its weight.
    run.traffic.go_on()
    run.expected_size = run.stub("GetStats").size
    with run.history.excusing(OVERLOADED), contextlib.ExitStack() as stack:
        # Half leave the replies in the server, and half in its sockets.
        windows = [{"window": 1000}, {}] * 50
        connections = [stack.enter_context(flood(run, **it)) for it in windows]
        for connection in connections:
            connection.open(f"{CACHE}/Get", request, 4, run.credentials.headers())
        run.traffic.go_on()
        expect_replies(connections[:2], least=1000)
    run.stub("Remove", key=KEY)
