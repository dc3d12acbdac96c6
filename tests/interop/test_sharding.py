"""A sharded tier behind Envoy."""

import shutil
import threading

import grpc
import pytest
import stubs
from harness import BINARY, BUILD, ROOT, addresses, cli, eventually, run
from proxy import envoy

FLAGS = ("--require-slot", "--journal", "write")
KEYS = [f"key:{number}" for number in range(3000)]
ONE_IN_EACH_SLOT = list({stubs.slot(key): key for key in KEYS}.values())


def keys_on(node):
    return cli("keys", "--addr", node.address)


def test_the_shipped_file_is_valid():
    run("envoy", "--mode", "validate", "--config-path", ROOT / "deploy/envoy.yaml")


def test_every_key_reads_back_from_rust_and_python_and_the_keys_spread(serve):
    nodes = [serve(*FLAGS) for _ in range(3)]
    with envoy(nodes) as proxy:
        loaded = run(BUILD / "examples/bulk_load", proxy.address, 6000).stdout
        assert loaded == "6000 of 6000 keys read back\n"
        expected = {f"item:{number}": str(number).encode() for number in range(6000)}
        assert proxy.cache.get_many(expected) == expected
        proxy.cache.put_many({key: key.encode() for key in KEYS})
        assert cli("get", KEYS[7], "--addr", proxy.address)["text"] == KEYS[7]
        stats = cli("stats", "--addr", addresses(nodes))
        assert stats["size"] == 9000
        assert all(2250 <= node["size"] <= 3750 for node in stats["nodes"]), stats

        stub = stubs.services.CacheServiceStub(stubs.connect(proxy.address))
        for metadata in [[], [("warmcache-slot", str(stubs.slot("a") + 1))]]:
            with pytest.raises(grpc.RpcError, match="warmcache-slot"):
                stub.Put(stubs.put_request("a", b"", None), metadata=metadata)


# With four nodes, one that is down does not put a cluster with Envoy's defaults in panic.
@pytest.mark.parametrize("size", [3, 4])
def test_a_node_restarts_under_load_and_no_key_moves_or_goes_stale(serve, size):
    nodes = [serve(*FLAGS) for _ in range(size)]
    with envoy(nodes) as proxy:
        proxy.cache.put_many(dict.fromkeys(KEYS, b"0"))
        before = [set(keys_on(node)) for node in nodes]
        acknowledged, failed, stale = dict.fromkeys(KEYS, 0), set(), []
        rounds, done, codes = [0], threading.Event(), set()

        def load():
            while not done.is_set() and rounds[0] < 10_000:
                for key in ONE_IN_EACH_SLOT:
                    try:
                        if int(proxy.cache.get_many([key]).get(key, -1)) < acknowledged[key]:
                            stale.append(key)
                        proxy.cache.put(key, str(rounds[0]).encode())
                        acknowledged[key] = rounds[0]
                    except grpc.RpcError as error:
                        failed.add(key)
                        codes.add(error.code())
                rounds[0] += 1

        def full_round():
            start = rounds[0]
            eventually(lambda: rounds[0] > start + 1)

        loader = threading.Thread(target=load)
        loader.start()
        try:
            for stop in [nodes[1].stop, nodes[1].kill]:
                stop()
                proxy.wait_for_healthy(size - 1)
                full_round()
                nodes[1].start()
                proxy.wait_for_healthy(size)
                full_round()
        finally:
            done.set()
            loader.join()
        assert not stale
        assert codes == {grpc.StatusCode.UNAVAILABLE}
        assert failed == before[1] & set(ONE_IN_EACH_SLOT)
        assert [set(keys_on(node)) for node in nodes] == before


def test_adding_and_removing_a_node_as_documented_reads_nothing_stale(serve):
    nodes = [serve(*FLAGS) for _ in range(4)]
    for version, tier in enumerate([nodes[:3], nodes, nodes[:3]]):
        with envoy(tier) as proxy:
            if version:
                partial = ["prune", "--proxy", proxy.address, "--addr", addresses(nodes[1:])]
                assert "nothing was pruned" in run(BINARY, *partial, check=False).stderr
                cli("prune", "--proxy", proxy.address, "--addr", addresses(nodes))
                found = proxy.cache.get_many(KEYS)
                assert set(found.values()) == {str(version - 1).encode()}
                assert len(found) > len(KEYS) / 2, "most keys stay warm"
            proxy.cache.put_many(dict.fromkeys(KEYS, str(version).encode()))
            assert cli("stats", "--addr", addresses(nodes))["size"] == len(KEYS)


def test_commands_reach_a_named_cache_on_every_node_or_fail(serve):
    nodes = [serve(*FLAGS, "--cache=pages") for _ in range(2)]
    in_pages = ["--cache=pages", "--addr", addresses(nodes)]
    with envoy(nodes) as proxy:
        through = ["--cache=pages", "--addr", proxy.address]
        for key in KEYS[:20]:
            cli("put", key, "1", "--tag=t", *through)
        # Each node also gets keys of the other's slots.
        for node in nodes:
            for key in KEYS[20:40]:
                cli("put", key, "1", "--cache=pages", "--addr", node.address)
        cli("prune", "--proxy", proxy.address, "--addr", addresses(nodes))
        assert cli("stats", *in_pages)["size"] == 40

        method, request = "warmcache.v1.CacheService/InvalidateTags", {"tags": ["t"]}
        one_slot = ("-plaintext", "-H", "warmcache-slot: 0")
        assert "to_every_slot" in nodes[0].grpcurl(method, request, one_slot, check=False).stderr
        cli("invalidate", "t", *through)
        assert sorted(cli("keys", *in_pages)) == sorted(KEYS[20:40])
        nodes[1].kill()
        failed = run(BINARY, "invalidate", "t", *through, check=False)
        assert failed.returncode == 3 and "slots may still have" in failed.stderr


def test_a_node_is_replaced_warm_under_its_name(serve):
    nodes = [serve(*FLAGS) for _ in range(3)]
    expected = {key: key.encode() for key in KEYS}
    with envoy(nodes) as proxy:
        proxy.cache.put_many(expected)
    old, new = nodes[1], serve(*FLAGS)
    new.stop()
    shutil.rmtree(new.directory / "snapshots")
    with envoy([nodes[0], new, nodes[2]], healthy=2) as proxy:
        with pytest.raises(grpc.RpcError) as refused:
            proxy.cache.put(keys_on(old)[0], b"missed")
        assert refused.value.code() == grpc.StatusCode.UNAVAILABLE
        new.flags += ("--warm-from", old.address)
        new.start()
        assert keys_on(new) == keys_on(old)
        old.stop()
        assert proxy.cache.get_many(KEYS) == expected
