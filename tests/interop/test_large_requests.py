"""Requests that are too large, or too many, for the memory."""

import gzip
import resource

import grpc
import pytest
from harness import cli, eventually
from raw import CACHE, Raw, frame
from stubs import connect, pb, services

MIB = 1 << 20
EXHAUSTED = 8
GZIP = {"grpc-encoding": "gzip"}


def zipped(message):
    return frame(gzip.compress(message.SerializeToString()), flag=1)


def status(server, name):
    with open(f"/proc/{server.process.pid}/status") as file:
        return int(file.read().split(f"{name}:")[1].split()[0]) << 10


@pytest.mark.parametrize("flags", [(), ("--memory-limit", "128MiB")], ids=["no limit", "limit"])
def test_a_gzipped_put_that_is_too_large_takes_no_memory(serve, flags):
    server = serve(*flags)
    raw, bomb = Raw(server.address), zipped(pb.PutRequest(key="a", value=bytes(60 * MIB)))
    before, address_space = status(server, "VmHWM"), status(server, "VmSize") + 30 * MIB
    resource.prlimit(server.process.pid, resource.RLIMIT_AS, (address_space, address_space))
    for stream in [raw.open(f"{CACHE}/Put", bomb, headers=GZIP) for _ in range(4)]:
        code, message = raw.answer(stream).status
        assert code == EXHAUSTED and "inflates to more" in message
    assert status(server, "VmHWM") < before + 12 * MIB


@pytest.mark.parametrize("compression", [grpc.Compression.NoCompression, grpc.Compression.Gzip])
def test_large_puts_that_fill_the_room_for_requests_do_not_wait_for_each_other(serve, compression):
    server = serve("--memory-limit", "128MiB", "--journal", "write")
    cache = services.CacheServiceStub(connect(server.address))
    with open("/dev/urandom", "rb") as random:
        put = pb.PutRequest(
            key="a", value=random.read(300_000) + bytes(100_000), return_previous=True
        )
    options = {"compression": compression, "timeout": 60}
    calls = [cache.Put.future(put, **options) for _ in range(40)]
    requests = [pb.PipelineRequest(put={"key": "b", "value": put.value})] * 4
    pipelines = [cache.Pipeline(iter(requests), **options) for _ in range(20)]
    assert all(call.result().stored for call in calls)
    assert all([reply.put.stored for reply in replies] == [True] * 4 for replies in pipelines)
    assert status(server, "VmHWM") < 128 * MIB


def test_a_stream_that_waits_keeps_one_window_of_input(serve):
    server = serve("--memory-limit", "128MiB")
    services.CacheServiceStub(connect(server.address)).Put(pb.PutRequest(key="a", value=bytes(MIB)))
    raw, get = Raw(server.address, window=0), frame(pb.PipelineRequest(get={"key": "a"}))
    window = raw.http.remote_settings.initial_window_size
    stream = raw.open(f"{CACHE}/Pipeline", get, end=False)
    raw.until(lambda: raw.answers[stream].headers)

    def fill_window():
        raw.round_trip()
        raw.round_trip()
        count = raw.http.local_flow_control_window(stream) // len(get)
        for start in range(0, count, 1000):
            raw.http.send_data(stream, get * min(1000, count - start))
        raw.round_trip()
        return count * len(get)

    sent = fill_window()
    # Once its first reply is read, the stream takes up that input, runs a little, and waits again.
    raw.http.increment_flow_control_window(MIB + 1000, stream)
    raw.until(lambda: len(raw.answers[stream].body) == MIB + 1000)
    assert window * 0.9 < sent + fill_window() < window * 1.25


def fill(server):
    cache = services.CacheServiceStub(connect(server.address))
    for key in range(500):
        cache.Put(pb.PutRequest(key=str(key), value=bytes(200_000)))
    return cli("stats", "--addr", server.address)["size"]


def test_large_requests_that_store_nothing_cost_no_entry_and_keep_to_the_limit(serve):
    server = serve("--memory-limit", "128MiB")
    size, raws = fill(server), [Raw(server.address) for _ in range(20)]
    raws[0].open(f"{CACHE}/Put", frame(bytes(15 * MIB))[:1000], end=False)
    bomb = zipped(pb.BatchGetRequest(keys=["k" * 16_000] * 250))
    calls = [
        (raw, raw.open(f"{CACHE}/BatchGet", bomb, headers=GZIP)) for raw in raws for _ in range(8)
    ]
    assert {raw.answer(stream).status[0] for raw, stream in calls} <= {0, EXHAUSTED}
    assert cli("stats", "--addr", server.address)["size"] == size
    assert status(server, "VmHWM") < 128 * MIB


@pytest.mark.parametrize(("count", "size"), [(1, 9 * MIB), (40, MIB), (6, 15 * MIB)])
@pytest.mark.parametrize("compression", [grpc.Compression.NoCompression, grpc.Compression.Gzip])
def test_the_first_large_swaps_all_get_room(serve, count, size, compression):
    server = serve("--memory-limit", "128MiB", "--journal", "write")
    cache = services.CacheServiceStub(connect(server.address))
    put = pb.PutRequest(key="a", value=bytes(size), return_previous=True)
    calls = [cache.Put.future(put, compression=compression, timeout=60) for _ in range(count + 1)]
    assert sum(len(call.result().previous.value) for call in calls) == count * size
    assert status(server, "VmHWM") < 128 * MIB


def test_a_forwarder_passes_large_requests_after_a_restart(serve):
    old = serve("--memory-limit", "128MiB")
    new = serve("--take-over", "--warm-from", old.address)
    old.stop()
    old.start()
    services.CacheServiceStub(connect(old.address)).Put(
        pb.PutRequest(key="a", value=bytes(15 * MIB))
    )
    assert cli("keys", "--addr", new.address) == ["a"]


def test_many_pipelines_of_the_largest_batches_are_all_answered(serve):
    cache = services.CacheServiceStub(connect(serve("--memory-limit", "128MiB").address))
    batch = pb.PipelineRequest(batch=[{"get": {"key": "a"}}] * 10_000)
    pipelines = [cache.Pipeline(iter([batch]), timeout=60) for _ in range(30)]
    assert [sum(len(it.batch) for it in replies) for replies in pipelines] == [10_000] * 30


def test_health_checks_that_never_finish_are_charged_for_their_headers(serve):
    server = serve("--memory-limit", "128MiB")
    raw, headers = Raw(server.address), {f"h{number}": "" for number in range(400)}
    for _ in range(100):
        raw.open("/grpc.health.v1.Health/Check", end=False, headers=headers)
    eventually(lambda: raw.round_trip() or sum(it.ended for it in raw.answers.values()) > 80, 20)
    assert cli("health", "--addr", server.address)["serving"]
