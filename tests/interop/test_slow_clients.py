"""Clients that read slowly, stall or give up, and their neighbours."""

import itertools
import json
import queue
import signal

import grpc
import pytest
from harness import cli, eventually, grpc_js, run, suspend
from proxy import envoy
from raw import ADMIN, CACHE, CANCEL, ENHANCE_YOUR_CALM, Raw, frame
from stubs import pb, services

METRICS = ("--metrics-listen", "127.0.0.1:0")
IN_FLIGHT = 'limit_used{limit="bytes-in-flight"}'
STREAMS, PUBLIC, EVENTS = (
    f'limit_used{{limit="{name}-memory"}}' for name in ["stream", "public-stream", "event"]
)
SLOT = [("warmcache-slot", "0")]
GET = pb.PipelineRequest(get={"key": "a"})


def stub(address):
    """With a connection of its own."""
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.max_receive_message_length", -1)]
    return services.CacheServiceStub(grpc.insecure_channel(address, options))


def put(cache, key, size):
    cache.Put(pb.PutRequest(key=key, value=bytes(size)), metadata=SLOT, timeout=30)


def hits(server):
    return cli("stats", "--addr", server.address)["hits"]


def settled(measure):
    """The figure, once it is above zero and has stopped moving."""
    seen = []
    eventually(lambda: seen.append(measure()) or (seen[-1] and seen[-10:] == seen[-1:] * 10))
    return seen[-1]


class Neighbour:
    """A pipeline that must go on working."""

    def __init__(self, cache):
        self.requests = queue.Queue()
        self.replies = cache.Pipeline(iter(self.requests.get, None), metadata=SLOT, timeout=120)
        self.check()

    def check(self):
        self.requests.put(pb.PipelineRequest(put={"key": "neighbour", "value": bytes(10_000)}))
        assert next(self.replies).put.stored


@pytest.fixture(params=["direct", "through Envoy"])
def node(request, serve):
    server = serve(*METRICS)
    if request.param == "direct":
        yield server, server.address
    else:
        with envoy([server]) as proxy:
            yield server, proxy.address


def test_fifty_thousand_gets_piped_into_grpcurl(node):
    _, address = node
    put(stub(address), "a", 1000)
    neighbour = Neighbour(stub(address))
    command = ["grpcurl", "-plaintext", "-H", "warmcache-slot: 0", "-d", "@", address]
    gets = json.dumps({"get": {"key": "a"}}) * 50_000
    assert run(*command, f"{CACHE[1:]}/Pipeline", input=gets).stdout.count('"found"') == 50_000
    neighbour.check()


def test_flow_control_holds_a_grpcio_pipeline_until_it_is_read(node):
    server, address = node
    cache = stub(address)
    put(cache, "a", 4000)
    sent = []
    replies = cache.Pipeline((sent.append(1) or GET for _ in range(30_000)), metadata=SLOT)
    settled(lambda: len(sent))
    assert hits(server) < 15_000
    assert sum(reply.get.found for reply in replies) == 30_000


def test_a_grpc_js_pipeline_that_is_read_late(serve):
    assert grpc_js(serve().address, 30_000) == 30_000


def test_tiny_frames_on_an_unread_pipeline_take_no_more_than_their_bytes(serve):
    server = serve(*METRICS)
    put(stub(server.address), "a", 1 << 20)
    raw = Raw(server.address)
    raw.send(raw.open(f"{CACHE}/Pipeline", end=False), frame(GET) * 50_000, False, len(frame(GET)))
    raw.round_trip()
    assert 1 << 20 < settled(lambda: server.metric(IN_FLIGHT)) < 3 << 20


def test_deadlines_that_pass_during_a_pause_end_nothing_else(serve):
    server = serve()
    cache = stub(server.address)
    neighbour = Neighbour(cache)
    raw = Raw(server.address)
    pipeline = raw.open(f"{CACHE}/Pipeline", end=False)
    suspend(server.process)
    for stream in [raw.open(f"{CACHE}/Get", frame(b"")) for _ in range(3000)]:
        raw.http.reset_stream(stream)
    raw.flush()
    calls = [cache.Get.future(pb.GetRequest(key="a"), timeout=1) for _ in range(3000)]
    assert {call.code() for call in calls} == {grpc.StatusCode.DEADLINE_EXCEEDED}
    server.process.send_signal(signal.SIGCONT)
    neighbour.check()
    raw.send(pipeline, frame(GET))
    assert raw.answer(pipeline).status[0] == 0


@pytest.mark.parametrize("journal", ["off", "write"])
def test_an_unread_pipeline_keeps_only_the_values_that_are_counted(serve, journal):
    server = serve(*METRICS, "--max-bytes", "64MiB", "--journal", journal)
    cache, raw = stub(server.address), Raw(server.address)
    requests = [pb.PipelineRequest(put={"key": "first", "text": ""})]
    for key in map(str, range(480)):
        put(cache, key, 128 << 10)
        requests.append(pb.PipelineRequest(get={"key": key}))
    for _ in range(10):
        raw.open(f"{CACHE}/Pipeline", b"".join(map(frame, requests)), end=False)
    found = settled(lambda: hits(server)) * (128 << 10)
    assert found <= server.metric(IN_FLIGHT) < 20 << 20


def test_every_kind_of_stall_ends_at_the_timeout_but_a_steady_reader_goes_on(serve):
    server = serve(*METRICS, "--stall-timeout", "2s")
    cache, raw = stub(server.address), Raw(server.address, window=100)
    put(cache, "a", 10 << 20)
    get = frame(pb.GetRequest(key="a"))
    steady, idle = raw.open(f"{CACHE}/Get", get), raw.open(f"{CACHE}/Pipeline", end=False)
    watch = raw.open(f"{CACHE}/Watch", frame(pb.WatchRequest(include_values=True)))
    raw.until(lambda: raw.answers[watch].headers)
    put(cache, "b", 1000)
    put(cache, "b", 1000)
    unread = [
        watch,
        raw.open(f"{CACHE}/Get", get),
        raw.open(f"{CACHE}/Get", frame(pb.GetRequest(key="b"))),
        raw.open(f"{CACHE}/Pipeline", frame(GET) * 100),
        raw.open(f"{ADMIN}/ListEntries", frame(b"")),
        raw.open(f"{ADMIN}/ExportSnapshot", frame(b"")),
    ]
    swap = pb.PutRequest(key="b", value=bytes(1000), return_previous=True)
    applied = [
        raw.open(f"{CACHE}/Put", frame(swap)),
        raw.open(f"{CACHE}/Pipeline", frame(pb.PipelineRequest(put=swap))),
    ]
    half_sent = [
        raw.open(f"{ADMIN}/ImportSnapshot", end=False),
        raw.open(f"{CACHE}/Put", end=False),
        raw.open(f"{CACHE}/Get", get, end=False),
        raw.open(f"{CACHE}/Pipeline", frame(bytes(1 << 20))[:1000], end=False),
    ]
    deaf = Raw(server.address, window=1 << 30)
    deaf.open(f"{CACHE}/Pipeline", frame(GET) * 100)

    def read_a_little():
        raw.http.increment_flow_control_window(100, steady)
        raw.round_trip()
        return all(raw.answers[stream].ended for stream in unread + applied + half_sent)

    eventually(read_a_little)
    assert {raw.answers[stream].reset for stream in unread} == {ENHANCE_YOUR_CALM}
    assert {raw.answers[stream].reset for stream in applied} == {CANCEL}
    assert all("--stall-timeout" in raw.answers[stream].status[1] for stream in half_sent)
    raw.http.increment_flow_control_window(11 << 20, steady)
    raw.send(idle, b"")
    assert raw.answer(steady).status[0] == raw.answer(idle).status[0] == 0
    server.logged("WARN ended a stream.*--stall-timeout")
    server.logged("WARN ended a connection.*--stall-timeout")
    eventually(
        lambda: server.metric(IN_FLIGHT) == server.metric('limit_used{limit="listings"}') == 0
    )


def test_a_socket_that_is_read_slowly_but_steadily_is_not_stalled(serve):
    server = serve("--stall-timeout", "2s")
    put(stub(server.address), "a", 15 << 20)
    slow, unread = Raw(server.address, window=1 << 30), Raw(server.address)
    get = frame(pb.GetRequest(key="a"))
    stream = slow.open(f"{CACHE}/Get", get)
    for ended in range(1, 3):
        unread.open(f"{CACHE}/Get", get)
        eventually(lambda ended=ended: slow.read(8192) or server.log().count("ended a") >= ended)
    assert slow.answer(stream).status[0] == 0


def test_calls_that_never_finish_or_that_trickle_give_way(serve):
    server = serve(*METRICS, "--max-bytes-in-flight", "16MiB")
    raw = Raw(server.address)
    for _ in range(1000):
        raw.open("/grpc.health.v1.Health/Check", end=False)
    eventually(lambda: server.metric(PUBLIC) > 4e6)
    upload = raw.open(f"{CACHE}/Put", frame(bytes(12 << 20))[:1000], end=False)
    eventually(lambda: server.metric(IN_FLIGHT) > 12e6)
    neighbour = stub(server.address).Put.future(pb.PutRequest(key="a", value=bytes(8 << 20)))
    eventually(lambda: raw.send(upload, bytes(1000), end=False) or neighbour.done())
    assert neighbour.result().stored
    server.logged("WARN ended a stream.*--max-bytes-in-flight")
    assert server.metric("stalls_ended_total") > 0


def test_what_a_stalled_listing_or_watch_keeps_alive_is_counted(serve):
    server = serve(*METRICS)
    cache, raw = stub(server.address), Raw(server.address)
    watch = frame(pb.WatchRequest(include_values=True))
    for method, request, budget, kept in [
        (f"{CACHE}/Watch", watch, EVENTS, 4),
        (f"{ADMIN}/ListEntries", frame(b""), IN_FLIGHT, 40),
    ]:
        for key in range(40):
            put(cache, str(key), 1 << 20)
        stream = raw.open(method, request)
        raw.until(lambda stream=stream: raw.answers[stream].headers)
        for key in range(40):
            put(cache, str(key), 0)
        eventually(lambda budget=budget, kept=kept: server.metric(budget) >= kept << 20)
        raw.http.reset_stream(stream)
        raw.flush()
        eventually(lambda: server.metric(IN_FLIGHT) == server.metric(EVENTS) == 0)


@pytest.mark.parametrize("limit", ["512MiB", "64MiB"])
def test_neighbours_are_served_beside_forty_unread_pipelines(serve, limit):
    server = serve(*METRICS, "--max-bytes-in-flight", limit)
    cache, hog = stub(server.address), stub(server.address)
    put(cache, "a", 15 << 20)
    unread = [hog.Pipeline(itertools.repeat(GET, 10)) for _ in range(40)]
    eventually(lambda: hits(server) >= 40)
    for _ in range(3):
        assert len(cache.Get(pb.GetRequest(key="a"), timeout=30).entry.value) == 15 << 20
        put(cache, "b", 15 << 20)
    assert all(call.cancel() or call.done() for call in unread)
    eventually(lambda: server.metric(IN_FLIGHT) == 0)


def test_unread_pipelines_of_puts_leave_room_on_a_shared_connection(node):
    server, address = node
    neighbour = Neighbour(stub(address))
    request = pb.PipelineRequest(put={"key": "a", "value": bytes(10_000), "return_previous": True})
    hog = Raw(address)
    streams = [hog.open(f"{CACHE}/Pipeline", end=False, headers=dict(SLOT)) for _ in range(24)]

    def fill():
        for stream in streams:
            while hog.http.local_flow_control_window(stream) >= 16384:
                hog.send(stream, frame(request), end=False)
        hog.round_trip()
        return server.metric("pipeline_operations_total")

    settled(fill)
    assert server.metric(IN_FLIGHT) + server.metric(STREAMS) > 12 << 20
    for _ in range(200):
        neighbour.check()
    put(stub(address), "large", 3 << 20)
