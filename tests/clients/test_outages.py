"""Every client, when a node is down, a connection is dead, or the client itself was frozen."""

import contextlib
import signal
import time

import pytest
from driving import PATIENCE, CallError
from harness import cli, eventually, suspend
from proxy import envoy
from relay import Relay

DEADLINE = 3
KEYS = [f"key:{number}" for number in range(150)]
FAULTS = pytest.mark.parametrize("fault", ["killed", "frozen"])


@contextlib.contextmanager
def down(server, fault):
    if fault == "killed":
        server.kill()
    else:
        suspend(server.process)
    yield
    if fault == "killed":
        server.start()
    else:
        server.process.send_signal(signal.SIGCONT)


def kind_of(client, call, **arguments):
    error = client.start(call, **arguments).exception(PATIENCE)
    return error and error.kind


@contextlib.contextmanager
def sooner_than_one_deadline():
    """For a great many calls, each of which would otherwise take one."""
    started = time.monotonic()
    yield
    assert time.monotonic() - started < DEADLINE


def check_all_fail_at_once(client, keys):
    with sooner_than_one_deadline():
        for key in keys[:10]:
            for call, arguments in [
                ("get", {"key": key}),
                ("put", {"key": key, "value": "lost"}),
                ("set_ttl", {"key": key, "ttl": 1}),
                ("get_many", {"keys": [key]}),
                ("remove_many", {"keys": [key]}),
            ]:
                assert kind_of(client, call, **arguments) == "unavailable", call
            assert client.start("get_or_load", key=key).finish(value="loaded") == "loaded"


@FAULTS
def test_calls_fail_at_once_while_the_node_is_down_for_longer_than_they_wait(serve, connect, fault):
    server = serve("--journal", "write")
    client = connect(server.address, timeout=DEADLINE)
    client("put_many", entries=[[key, key] for key in KEYS], timeout=PATIENCE)
    with down(server, fault):
        assert kind_of(client, "get", key="first") == "unavailable"
        check_all_fail_at_once(client, KEYS)
    # Only a probe can find it, since no call gets as far as the connection.
    eventually(lambda: kind_of(client, "get", key="any") is None)
    assert client("get_many", keys=KEYS) == KEYS


@FAULTS
@pytest.mark.parametrize("is_new", [False, True], ids=["used", "new"])
def test_behind_envoy_only_the_lost_nodes_keys_fail(serve, connect, fault, is_new):
    nodes = [serve("--require-slot", "--journal", "write") for _ in range(3)]
    with envoy(nodes) as proxy:
        clients = [connect(proxy.address, slots=256, timeout=DEADLINE) for _ in range(1 + is_new)]
        clients[0]("put_many", entries=[[key, key] for key in KEYS], timeout=PATIENCE)
        client, lost = clients[-1], cli("keys", "--addr", nodes[1].address)
        assert len(lost) > 10
        with down(nodes[1], fault):
            assert kind_of(client, "get", key=lost[0]) == "unavailable"
            check_all_fail_at_once(client, lost[1:])
            with sooner_than_one_deadline():
                for _ in range(3):
                    found = client("get_many", keys=KEYS, partial=True)
                    assert found == [None if key in lost else key for key in KEYS]
        eventually(lambda: kind_of(client, "get_many", keys=KEYS) is None)
        assert client("get_many", keys=KEYS) == KEYS


def test_a_patient_call_rides_out_what_a_hurried_one_does_not(serve, connect):
    server = serve("--journal", "write")
    client = connect(server.address)
    client("put", key="a", value="1")
    with down(server, "killed"):
        assert kind_of(client, "get", key="a", timeout=0.5) == "unavailable"
        calls = [
            client.start("increment", key="a", delta="0"),
            client.start("get_many", keys=["a"]),
        ]
        assert kind_of(client, "get", key="a", timeout=0.5) == "unavailable"
    assert [call.result(PATIENCE) for call in calls] == ["1", ["1"]]


def test_an_idle_client_learns_of_an_outage_and_of_its_end(serve, connect):
    server = serve("--metrics-listen", "127.0.0.1:0")
    client = connect(server.address, timeout=DEADLINE)
    client("get", key="a", timeout=PATIENCE)
    with down(server, "killed"):
        assert kind_of(connect(server.address), "get", key="a", timeout=DEADLINE) == "unavailable"
        check_all_fail_at_once(client, KEYS)
    eventually(lambda: server.metric('limit_used{limit="connections"}') == 2)
    eventually(lambda: kind_of(client, "get", key="a") is None)


@pytest.mark.parametrize("call", ["put", "set_ttl", "put_many"])
def test_a_write_succeeds_after_the_server_closed_a_frozen_clients_connection(serve, connect, call):
    server = serve("--keepalive", "500ms", "--metrics-listen", "127.0.0.1:0")
    client = connect(server.address)
    client("put", key="a", value="1")
    suspend(client.process)
    eventually(lambda: server.metric('limit_used{limit="connections"}') == 0)
    arguments = {
        "put": {"key": "a", "value": "2"},
        "set_ttl": {"key": "a", "ttl": 600},
        "put_many": {"entries": [["a", "2"]]},
    }
    write = client.start(call, **arguments[call])
    client.process.send_signal(signal.SIGCONT)
    assert write.result(PATIENCE)


def test_a_reply_that_came_while_the_client_was_frozen_is_not_a_time_out(serve, connect):
    server = serve()
    with Relay(server) as relay:
        client, other = connect(relay.address), connect(server.address)
        client("put", key="large", value="v" * (5 << 20))
        relay.before(b"large", lambda: suspend(client.process))
        read = client.start("get", key="large", timeout=1)
        eventually(lambda: relay.trigger is None)
        # The deadline passes while the second of these waits for the first.
        assert other.start("get_or_load", key="k").loads()
        assert other.start("get_or_load", key="k", wait=2).loads()
        client.process.send_signal(signal.SIGCONT)
        assert len(read.result(PATIENCE)) == 5 << 20


@pytest.mark.parametrize(
    ("call", "arguments", "expected"),
    [
        ("get", {"key": "n"}, "1"),
        ("increment", {"key": "n", "delta": "1"}, "2"),
        ("get_many", {"keys": ["n"]}, ["1"]),
        ("remove_many", {"keys": ["n"]}, 1),
        ("watch", {"prefix": ""}, None),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_connection_that_was_dropped_in_silence_costs_no_call(
    serve, connect, call, arguments, expected
):
    server = serve("--keepalive", "500ms", "--metrics-listen", "127.0.0.1:0")
    with Relay(server) as relay:
        client = connect(relay.address)
        client("increment", key="n", delta="1")
        relay.drop()
        eventually(lambda: server.metric('limit_used{limit="connections"}') == 0)
        # The client's own pings would take 20 seconds to find it out.
        assert client(call, **arguments, timeout=8) == expected


def test_a_proxy_without_slots_is_a_configuration_error(serve, connect):
    with envoy([serve("--require-slot")]) as proxy:
        client = connect(proxy.address)
        for call, arguments in [
            ("get", {"key": "a"}),
            ("put", {"key": "a", "value": "1"}),
            ("put_many", {"entries": [["a", "1"]]}),
            ("get_many", {"keys": ["a"], "partial": True}),
            ("get_or_load", {"key": "a"}),
        ]:
            with pytest.raises(CallError, match="^config.*set slots"):
                client(call, **arguments)


def test_a_frozen_node_behind_a_proxy_is_no_reason_for_new_connections(serve, connect):
    node = serve("--require-slot")
    with envoy([node]) as proxy, Relay(proxy) as relay:
        client = connect(relay.address, slots=256, timeout=DEADLINE)
        client("get", key="a", timeout=PATIENCE)
        with down(node, "frozen"):
            assert kind_of(client, "get", key="a") == "unavailable"
            opened = len(relay.sockets)
            assert kind_of(client, "get", key="a", timeout=2 * DEADLINE) == "unavailable"
            # Each has two sockets. One is in order if a busy machine made the proxy silent too.
            assert len(relay.sockets) <= opened + 2


def test_the_parts_of_a_batch_share_one_deadline(serve, connect):
    with Relay(serve(), delay=0.05) as relay:
        keys = [str(number) for number in range(300_000)]
        assert kind_of(connect(relay.address), "get_many", keys=keys, timeout=1) == "unavailable"
