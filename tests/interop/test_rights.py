"""Every method against every kind of token, for every cache."""

import grpc
import pytest
import stubs

admin = grpc.protos("warmcache/v1/admin.proto")
cluster = grpc.protos("warmcache/v1/cluster.proto")
peer = grpc.protos("warmcache/peer/v1/peer.proto")
hand_over = grpc.protos("warmcache/handover/v1/handover.proto")

KEYS = """Get Contains Put Remove SetTtl Increment RenewLease ReleaseLease BatchGet BatchPut
    BatchRemove InvalidateTags Pipeline Watch WatchShards""".split()
OWN = "GetStats Clear ListKeys ListEntries GetSizingAdvice GetHotKeys GetUsage".split()
SERVER = """SetMaxCapacity SaveSnapshot ListSnapshots RestoreSnapshot ExportSnapshot ImportSnapshot
    CreateCache DeleteCache ListCaches HandOver GetOutcome GetClusterStatus Switchover Recover
    Scale RemoveNode Follow""".split()
CACHES = [None, "default", "pages", "jobs", "missing"]
# By token: the methods that it opens, and in which caches. None is a call that names no cache.
OPENS = {
    None: ([], []),
    "wrong": ([], []),
    "data": (KEYS, [None, "default"]),
    "default": (KEYS + OWN, [None, "default"]),
    "pages": (KEYS + OWN, ["pages"]),
    "jobs": (KEYS + OWN, ["jobs"]),
    "admin": (KEYS + OWN + SERVER, CACHES),
}
METHODS = {
    method.name: f"/{service.full_name}/{method.name}"
    for module in [stubs.pb, admin, cluster, hand_over, peer]
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
    # It carries a proof of a token, in place of the token.
    if method.name != "Greet"
}
Code = grpc.StatusCode


@pytest.fixture
def channel(serve, tmp_path):
    flags = ["--cache=pages", "--cache=jobs"]
    for name in ["data", "default", "pages", "jobs", "admin"]:
        (tmp_path / name).write_text(f"{name}-secret")
        flag = {"data": "--token-file", "admin": "--admin-token-file"}.get(name)
        flags.append(f"{flag or f'--cache-token-file={name}'}={tmp_path / name}")
    with stubs.connect(serve(*flags).address) as channel:
        yield channel


def headers(token, cache):
    given = [("authorization", token and f"Bearer {token}-secret"), ("warmcache-cache", cache)]
    return [it for it in given if it[1]]


def call(channel, method, token, cache, request=b""):
    """Its status, its message and its replies."""
    start = channel.stream_stream(METHODS[method])
    stream = start(iter([request]), metadata=headers(token, cache), timeout=30)
    # A watch that has been let in never ends.
    if method == "Watch" and stream.initial_metadata() is not None:
        channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=30)
        if stream.cancel():
            return Code.OK, "", []
    try:
        return Code.OK, "", list(stream)
    except grpc.RpcError as error:
        return error.code(), error.details(), []


def test_the_table_has_every_method():
    assert sorted(KEYS + OWN + SERVER) == sorted(METHODS)


@pytest.mark.parametrize("token", OPENS)
def test_a_token_opens_only_its_own(channel, token):
    methods, caches = OPENS[token]
    refusal = Code.PERMISSION_DENIED if methods else Code.UNAUTHENTICATED
    for method in METHODS:
        outcomes = {cache: call(channel, method, token, cache)[:2] for cache in CACHES}
        for cache, (code, message) in outcomes.items():
            if method in methods and cache in caches:
                assert code not in [Code.PERMISSION_DENIED, Code.UNAUTHENTICATED], (method, cache)
                assert code not in [Code.UNIMPLEMENTED, Code.DEADLINE_EXCEEDED], (method, message)
            else:
                assert code == refusal, (method, cache, message)
        if token not in ["admin", "jobs"]:
            # A refusal does not tell which caches there are.
            assert outcomes["jobs"][1].replace("jobs", "missing") == outcomes["missing"][1]


def test_nothing_that_an_owner_reads_tells_of_another_cache(channel):
    for cache in ["default", "pages", "jobs"]:
        key = f"key-of-{cache}"
        put = stubs.pb.PutRequest(key=key, text="1").SerializeToString()
        gets = stubs.pb.BatchGetRequest(keys=[key] * 5000).SerializeToString()
        assert call(channel, "Put", cache, cache, put)[0] == Code.OK
        assert call(channel, "BatchGet", cache, cache, gets)[0] == Code.OK
    for method in [it for it in OWN if it != "Clear"]:
        code, _, replies = call(channel, method, "pages", "pages")
        told = b"".join(replies)
        assert code == Code.OK and b"jobs" not in told and b"default" not in told
        assert (b"key-of-pages" in told) == (method not in ["GetStats", "GetSizingAdvice"])
    for token in ["pages", "admin"]:
        stats = admin.GetStatsResponse.FromString(call(channel, "GetStats", token, "pages")[2][0])
        for field in ["resident_bytes", "connections", "named_caches"]:
            assert stats.HasField(field) == (token == "admin")
