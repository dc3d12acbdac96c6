"""gRPC's protocol, compression and health-checking documents, from outside clients."""

import contextlib
import gzip
import json
import os
import socket
import zlib

import grpc
import pytest
from harness import BINARY, cli, eventually, grpc_js, need, run
from raw import ADMIN, CACHE, ENHANCE_YOUR_CALM, Raw, frame
from stubs import connect, pb, services

PUT = frame(pb.PutRequest(key="a", text="1"))
HEALTH = "/grpc.health.v1.Health"
DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED, UNIMPLEMENTED, INTERNAL = 4, 8, 12, 13


def keys(server):
    return cli("keys", "--addr", server.address)


def test_what_is_not_a_grpc_call_gets_an_http_error_and_does_nothing(serve):
    server = serve()
    raw = Raw(server.address)
    refused = [({":method": method}, "405") for method in ["GET", "PUT", "DELETE"]]
    for suffix in ["-web", "-web+proto", "-web-text", "+json", "x"]:
        refused.append(({"content-type": f"application/grpc{suffix}"}, "415"))
    for headers, status in refused:
        assert raw.call(f"{CACHE}/Put", PUT, headers=headers).headers[":status"] == status, headers
    assert keys(server) == []
    for content_type in ["application/grpc+proto", "application/grpc; charset=utf-8"]:
        assert raw.call(f"{CACHE}/Put", PUT, headers={"content-type": content_type}).status[0] == 0


def test_an_unknown_method_is_refused_without_a_body(serve):
    raw = Raw(serve().address)
    for service in [CACHE, ADMIN, HEALTH, "/grpc.reflection.v1.ServerReflection", "/other", ""]:
        assert raw.call(f"{service}/Unknown", end=False).status[0] == UNIMPLEMENTED


def test_a_request_may_be_cut_anywhere_but_must_be_one_whole_message(serve):
    raw = Raw(serve().address)
    for body in [b"", PUT[:3], PUT[:-1], PUT + PUT, PUT + b"\0"]:
        for method in [f"{CACHE}/Put", f"{ADMIN}/Clear"]:
            assert raw.call(method, body).status[0] == INTERNAL, body
    value = os.urandom(20_000)
    for step in [1, 7, 9000]:
        stream = raw.open(f"{CACHE}/Put", end=False)
        put = pb.PutRequest(key=str(step), value=value, ttl={"seconds": 1000})
        raw.send(stream, frame(put), step=step)
        assert raw.answer(stream).status[0] == 0
        reply = raw.call(f"{CACHE}/Get", frame(pb.GetRequest(key=str(step)))).body
        entry = pb.GetResponse.FromString(bytes(reply[5:])).entry
        assert entry.value == value and entry.HasField("ttl")


def test_a_call_whose_timeout_passes_begins_nothing(serve):
    server = serve()
    cli("put", "kept", "1", "--addr", server.address)
    raw, soon = Raw(server.address), {"grpc-timeout": "50m"}
    for method in ["Put", "BatchRemove", "Pipeline"]:
        assert raw.call(f"{CACHE}/{method}", end=False, headers=soon).status[0] == DEADLINE_EXCEEDED
    for method in ["Clear", "ImportSnapshot"]:
        assert raw.call(f"{ADMIN}/{method}", end=False, headers=soon).status[0] == DEADLINE_EXCEEDED
    for service in [CACHE, HEALTH]:
        assert raw.call(f"{service}/Watch", frame(b""), headers=soon).status[0] == DEADLINE_EXCEEDED
    piped = frame(pb.PipelineRequest(remove={"key": "kept"}))
    calls = [(f"{CACHE}/Put", PUT), (f"{CACHE}/Pipeline", piped), (f"{ADMIN}/Clear", frame(b""))]
    for method, body in calls:
        assert raw.call(method, body, headers={"grpc-timeout": "1n"}).status[0] == DEADLINE_EXCEEDED
    for timeout in ["5", "S", "-1S", "+1S", "1s"]:
        code, message = raw.call(f"{CACHE}/Put", PUT, headers={"grpc-timeout": timeout}).status
        assert code == INTERNAL and "grpc-timeout" in message
    assert keys(server) == ["kept"]
    assert raw.call(f"{CACHE}/Put", PUT, headers={"grpc-timeout": "99999999H"}).status[0] == 0


@pytest.mark.parametrize("compression", [grpc.Compression.Gzip, grpc.Compression.Deflate])
def test_grpcio_with_compression(serve, compression):
    server = serve()
    channel = grpc.insecure_channel(server.address, compression=compression)
    cache = services.CacheServiceStub(channel)
    for size in [10, 2000, 16_384, 3_000_000]:
        cache.Put(pb.PutRequest(key="a", value=b"v" * size))
        assert cache.Get(pb.GetRequest(key="a")).entry.value == b"v" * size
    puts = [pb.PipelineRequest(put={"key": "b", "value": bytes(it)}) for it in [65 << 20, 2000]]
    too_large, stored = cache.Pipeline(iter(puts))
    assert too_large.error.code == RESOURCE_EXHAUSTED and "inflates" in too_large.error.message
    assert stored.put.stored
    # A string as the first field is a prefix too.
    channel.unary_unary(f"{ADMIN}/Clear")(pb.GetRequest(key="k" * 2000).SerializeToString())


def test_the_limits_hold_while_inflating_and_bad_compression_is_named(serve):
    raw = Raw(serve("--max-bytes-in-flight", "1MiB").address)
    put = pb.PutRequest(key="a", value=bytes(2 << 20)).SerializeToString()
    small = gzip.compress(PUT[5:])
    for method, encoding, body, code, cause in [
        (f"{CACHE}/Put", "gzip", frame(gzip.compress(put), 1), 8, "--max-bytes-in-flight"),
        (f"{HEALTH}/Check", "deflate", frame(zlib.compress(put), 1), 8, "inflates"),
        (f"{CACHE}/Put", "gzip", frame(small[:-1], 1), INTERNAL, "decompress"),
        (f"{CACHE}/Put", "deflate", frame(zlib.compress(PUT[5:])[:-1], 1), INTERNAL, "decompress"),
        (f"{CACHE}/Put", "gzip", frame(small, 2), INTERNAL, "flag"),
        (f"{CACHE}/Put", "identity", frame(small, 1), INTERNAL, "grpc-encoding"),
        (f"{CACHE}/Put", "snappy", frame(small, 1), UNIMPLEMENTED, "snappy"),
        (f"{CACHE}/Put", "snappy", PUT, 0, ""),
    ]:
        answer = raw.call(method, body, headers={"grpc-encoding": encoding})
        assert answer.status[0] == code and cause in answer.status[1], answer
        assert encoding == "identity" or "gzip" in answer.headers["grpc-accept-encoding"]


def test_a_health_watch_of_an_unknown_service_stays_open(serve):
    watch = connect(serve().address).unary_stream(f"{HEALTH}/Watch")(b"\x0a\x01x", timeout=1)
    assert next(watch) == b"\x08\x03", "SERVICE_UNKNOWN"
    assert watch.code() == grpc.StatusCode.DEADLINE_EXCEEDED


def test_probes_are_answered_at_the_limit_on_connections(serve):
    server = serve("--max-connections", "1")
    held = Raw(server.address)
    host, port = server.address.split(":")
    with contextlib.ExitStack() as crowd:
        for _ in range(200):
            crowd.enter_context(socket.create_connection((host, int(port))))
        probe = Raw(server.address)
        assert probe.call(f"{HEALTH}/Check", frame(b"")).body == frame(b"\x08\x01")
        assert "--max-connections" in probe.call(f"{CACHE}/Put", PUT).status[1]
    assert "SERVING" in server.grpcurl(f"{HEALTH[1:]}/Check").stdout
    assert held.call(f"{CACHE}/Put", PUT).status[0] == 0


def test_an_endless_flood_of_cancelled_calls_is_cut_off(serve):
    server = serve("--max-streams", "100")
    raw = Raw(server.address)
    # Sent at once: a flood is a rate, which Python on a busy machine would not reach.
    for _ in range(30_000):
        raw.http.reset_stream(raw.begin(f"{CACHE}/Get"))
    with contextlib.suppress(ConnectionError):
        raw.until(lambda: raw.goaway is not None)
        assert raw.goaway == ENHANCE_YOUR_CALM
    server.logged("WARN ended a connection.*cancelled over")


def test_connections_that_break_the_protocol_are_logged_but_not_without_end(serve):
    server = serve()
    for _ in range(50):
        raw = Raw(server.address)
        raw.socket.sendall(bytes(9))  # DATA for no stream
        raw.until(lambda raw=raw: raw.goaway is not None)
    eventually(lambda: server.log().count("WARN ended a connection") >= 5)
    assert "PROTOCOL_ERROR" in server.log() and server.log().count("WARN") <= 15


def test_every_client_over_a_unix_socket(serve, tmp_path):
    need("h2load")
    path = tmp_path / "cache.sock"
    server = serve(listen=f"unix:{path}")
    for target in [f"unix:{path}", f"unix://{path}"]:
        cache = services.CacheServiceStub(connect(target))
        for size in [0, 100, 3_000_000]:
            value, long = os.urandom(size), [("note", os.urandom(size % 7001).hex())]
            cache.Put(pb.PutRequest(key="a", value=value), metadata=long, timeout=30)
            assert cache.Get(pb.GetRequest(key="a")).entry.value == value
    stats = run("grpcurl", "-plaintext", "-unix", path, f"{ADMIN[1:]}/GetStats").stdout
    assert json.loads(stats)["hits"] == "6"
    assert grpc_js(server.address, 10) == 10
    (tmp_path / "put").write_bytes(frame(pb.PutRequest(key="h2load", text="1")))
    flags = ["-n", 100, "-m", 10, "-d", tmp_path / "put", "-H", "content-type: application/grpc"]
    loaded = run("h2load", *flags, "-B", f"unix:{path}", f"http://localhost{CACHE}/Put").stdout
    assert "100 succeeded" in loaded
    assert run(BINARY, "get", "h2load", "--addr", server.address).stdout == "1"
