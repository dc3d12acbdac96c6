"""Every client, when the server restarts, stalls, wants credentials or holds large values."""

import signal

import pytest
from counting import count_across
from driving import PATIENCE, CallError
from harness import eventually, self_signed, suspend
from proxy import envoy
from relay import Relay


@pytest.mark.parametrize("journal", ["off", "write"])
def test_counting_across_take_overs(serve, connect, journal):
    server = serve("--journal", journal)
    count_across(connect(server.address), lambda: server.take_over("--journal", journal), 10)


def test_counting_across_stops_and_starts(serve, connect):
    server = serve()
    count_across(connect(server.address), lambda: (server.stop(), server.start()), 3)


def test_counting_across_take_overs_behind_envoy(serve, connect):
    nodes = [serve("--require-slot") for _ in range(2)]
    with envoy(nodes) as proxy:
        client = connect(proxy.address, slots=256)
        count_across(client, lambda: [node.take_over("--require-slot") for node in nodes], 3)


def test_a_write_without_an_answer_is_not_repeated_but_a_read_is(serve, connect):
    server = serve("--journal", "write")
    with Relay(server) as relay:
        client = connect(relay.address)
        assert client("increment", key="counter", delta="1") == "1"
        relay.before(b"counter", relay.drop)
        write = client.start("increment", key="counter", delta="1")
        eventually(lambda: b"counter" in relay.lost)
        server.kill()
        read = client.start("get", key="counter")
        relay.cut()
        assert write.exception(PATIENCE).kind == "outcome unknown"
        with pytest.raises(CallError, match="^unavailable"):
            client("put", key="never sent", value="", timeout=0.2)
        server.start()
        assert read.result(PATIENCE) == "1"
        assert client("get_many", keys=["counter", "never sent"]) == ["1", None]


def test_a_write_that_times_out_after_it_was_sent_has_an_unknown_outcome(serve, connect):
    with Relay(serve()) as relay:
        client = connect(relay.address)
        client("get", key="open")
        relay.before(b"in doubt", relay.drop)
        with pytest.raises(CallError, match="^outcome unknown"):
            client("put", key="in doubt", value="", timeout=3)
        assert client("get", key="in doubt") is None


def test_a_patient_write_on_a_dead_connection_holds_up_no_other_call(serve, connect):
    with Relay(serve()) as relay:
        client = connect(relay.address)
        client("get", key="open")
        relay.before(b"in doubt", relay.drop)
        client.start("put", key="in doubt", value="", timeout=PATIENCE)
        eventually(lambda: relay.lost)
        # The client's own pings would take 20 seconds to find it out.
        assert client("get", key="other", timeout=10) is None


def test_time_outs_on_a_stalled_server_cost_no_patient_caller_its_answer(serve, connect):
    server = serve()
    client = connect(server.address)
    client("put", key="a", value="1")
    suspend(server.process)
    patient = client.start("increment", key="n", delta="1")
    for _ in range(3):
        with pytest.raises(CallError, match="^unavailable"):
            client("get", key="n", timeout=0.6)
    server.process.send_signal(signal.SIGCONT)
    assert patient.result(PATIENCE) == "1"
    assert client("get_many", keys=["a", "n"]) == ["1", "1"]


def test_values_up_to_the_limit(serve, connect):
    client = connect(serve("--max-value-size", "63MiB").address)
    largest = "v" * (63 << 20)
    assert client("put", key="a", value=largest)
    assert client("get", key="a") == largest
    with pytest.raises(CallError, match="^rejected 8.*max-value-size"):
        client("put", key="a", value=largest + "v")
    with pytest.raises(CallError, match="^rejected 8"):
        client("put", key="a", value="v" * (65 << 20))
    assert client("put", key="b", value="v" * (2 << 20))
    assert client("get_many", keys=["b", "missing", "a"]) == ["v" * (2 << 20), None, largest]


def test_tls_and_tokens(serve, connect, tmp_path):
    pem, key = self_signed(tmp_path, "DNS:node.test")
    (tmp_path / "token").write_text("secret")
    tls = ["--tls-cert", pem, "--tls-key", key, "--tls-client-ca", pem]
    address = serve(*tls, "--token-file", tmp_path / "token").address
    settings = {"tls_ca": pem, "tls_server_name": "node.test", "tls_cert": pem, "tls_key": key}
    assert connect(address, token="secret\n", **settings)("put", key="a", value="1")

    stranger = connect(address, token="wrong", **settings)
    for call in ["get", "get_or_load"]:
        with pytest.raises(CallError, match="^rejected 16"):
            stranger(call, key="a")
    del settings["tls_server_name"]
    with pytest.raises(CallError, match="^unavailable.*(name|cert)"):
        connect(address, token="secret", **settings)("put", key="a", value="2", timeout=1)
    with pytest.raises(CallError, match="^config"):
        connect(address, tls_ca=key)("get", key="a")


def test_a_unix_socket_and_a_watch(serve, connect, tmp_path):
    server = serve(listen=f"unix:{tmp_path}/cache.sock")
    client = connect(server.address)
    client("watch", prefix="a", include_values=True)
    client("put_many", entries=[["b", "1"], ["b", "2"], ["a", "1"], ["a", "2"]])
    assert client("next_event") == {"key": "a", "cause": "replaced", "value": "1"}
    client("remove", key="a")
    assert client("next_event") == {"key": "a", "cause": "removed", "value": "2"}
    server.stop()
    with pytest.raises(CallError, match="^unavailable"):
        client("next_event")
