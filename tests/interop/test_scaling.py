"""A cluster that changes its size, under checked load from our clients and from plain stubs."""

import contextlib
import functools
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import stubs
from counting import count_across
from harness import BINARY, ROOT, addresses, cli, eventually, run
from proxy import envoy
from stubs import pb

# Long enough that a busy machine causes no failover of its own.
PATIENT = "--failover-timeout=5s"
RESTING = {f"resting:{number}": str(number).encode() for number in range(3000)}
KEYS = [f"key:{number}" for number in range(40)]


@contextlib.contextmanager
def repeating(*rounds):
    """Runs each again and again. Gives a function that waits for a whole round of all."""
    done, counts = threading.Event(), [0] * len(rounds)

    def repeat(index):
        while not done.is_set() and counts[index] < 100_000:
            rounds[index](counts[index] + 1)
            counts[index] += 1

    def go_on():
        start = list(counts)
        are_on = lambda: all(now > was + 1 for was, now in zip(start, counts, strict=True))  # noqa: E731
        eventually(lambda: are_on() or any(it.done() for it in running))
        assert not any(it.done() and it.result() for it in running)

    with ThreadPoolExecutor(len(rounds)) as pool:
        running = [pool.submit(repeat, index) for index in range(len(rounds))]
        try:
            yield go_on
            go_on()
        finally:
            done.set()
        for it in running:
            it.result()


def unary_round(stub, number, labels=lambda _: []):
    for key in KEYS:
        request = pb.IncrementRequest(key=f"unary:{key}", delta=1)
        assert stub.Increment(request, timeout=30, metadata=labels(request.key)).value == number


def batch_round(stub, number):
    keys, value = [f"batch:{key}" for key in KEYS], str(number).encode()
    puts = [stubs.put_request(key, value, None) for key in keys]
    stub.BatchPut(pb.BatchPutRequest(puts=puts), timeout=30)
    found = stub.BatchGet(pb.BatchGetRequest(keys=keys), timeout=30).results
    assert [it.entry.value for it in found] == [value] * len(keys)


def pipeline_round(stub, number):
    increments = [pb.IncrementRequest(key=f"piped:{key}", delta=1) for key in KEYS * 3]
    replies = stub.Pipeline((pb.PipelineRequest(increment=it) for it in increments), timeout=30)
    expected = [3 * number - left for left in [2, 1, 0] for _ in KEYS]
    assert [it.increment.value for it in replies] == expected


def test_the_file_for_a_cluster_is_valid():
    run("envoy", "--mode", "validate", "--config-path", ROOT / "deploy/envoy-cluster.yaml")


def test_one_three_five_and_two_shards(cluster, serve, connect_in):
    nodes = [serve(cluster, PATIENT, "--journal=write") for _ in range(6)]
    clients = [connect_in(it, nodes[5].address) for it in ["rust", "node", "python"]]

    def client_round(index, number):
        keys = [f"client-{index}:{key}" for key in KEYS]
        counted = clients[index]("count", keys=keys, times=2)
        assert counted == [[2 * number - 1, 2 * number]] * len(keys)

    with envoy(nodes, file="envoy-cluster.yaml") as proxy:
        proxy.cache.put_many(RESTING)
        stub = stubs.services.CacheServiceStub(stubs.connect(proxy.address))
        rounds = [functools.partial(it, stub) for it in [unary_round, batch_round, pipeline_round]]
        rounds += [functools.partial(client_round, index) for index in range(len(clients))]
        with repeating(*rounds) as go_on:
            for count in [3, 5, 2]:
                go_on()
                cli("cluster", "scale", count, "--yes", "--addr", proxy.address)
                shards = cli("cluster", "status", "--addr", proxy.address)["shards"]
                slots = [it["slots"] for it in shards]
                assert len(slots) == count and max(slots) - min(slots) <= 1
                # Each key is on one shard only.
                size = len(RESTING) + len(KEYS) * len(rounds)
                assert sum(it["entries"] for it in shards) == size
                assert proxy.cache.get_many(RESTING) == RESTING


def test_a_tier_becomes_a_cluster_under_load_and_then_grows(cluster, serve, connect_in):
    flags = ["--journal=write", "--cache=pages"]
    nodes = [serve("--require-slot", *flags) for _ in range(3)]
    with envoy(nodes) as proxy:
        proxy.cache.put_many(RESTING)
        cli("put", "page", "1", "--cache=pages", "--addr", proxy.address)
        # As an earlier change of the ring would have left it.
        for node, key in itertools.product(nodes, KEYS):
            cli("put", key, "stale", "--addr", node.address)
        proxy.cache.put_many(dict.fromkeys(KEYS, b"fresh"))
        waiting = iter(nodes)

        def change():
            if node := next(waiting, None):
                node.take_over(*flags, cluster, PATIENT, f"--tier-proxy={proxy.address}")
                if node is nodes[0]:
                    refused = run(
                        BINARY, "cluster", "scale", "4", "--addr", node.address, check=False
                    )
                    assert "have not joined" in refused.stderr
            else:
                serve(*flags, cluster, PATIENT)
                cli("cluster", "scale", 4, "--yes", "--addr", addresses(nodes))

        stub = stubs.services.CacheServiceStub(stubs.connect(proxy.address))
        labels = lambda key: [("warmcache-slot", str(stubs.slot(key)))]  # noqa: E731
        with repeating(functools.partial(unary_round, stub, labels=labels)):
            count_across(connect_in("rust", proxy.address, slots=stubs.SLOTS), change, 4)
        assert proxy.cache.get_many(RESTING) == RESTING
        cli("invalidate", "unused", "--addr", proxy.address)
    direct = connect_in("node", nodes[1].address)
    assert direct("get_many", keys=KEYS) == ["fresh"] * len(KEYS)
    stats = cli("stats", "--addr", addresses(nodes))
    assert stats["size"] == len(RESTING) + 2 * len(KEYS) + 8
    assert cli("get", "page", "--cache=pages", "--addr", nodes[2].address)["text"] == "1"
