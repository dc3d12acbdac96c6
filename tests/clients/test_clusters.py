"""Every client, when it is given the addresses of a cluster."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from counting import count_across
from driving import PATIENCE, CallError
from harness import addresses, await_suspension, cli, eventually, self_signed, suspend
from relay import Relay


def settle(nodes):
    """Gives the primary, once it has a standby in sync."""

    def find():
        [shard] = cli("cluster", "wait", "--addr", addresses(nodes))["shards"]
        return shard["standby"] and next(it for it in nodes if it.address == shard["primary"])

    return eventually(find)


@pytest.fixture
def pair(cluster, serve):
    # Long enough that a busy machine causes no failover of its own.
    nodes = [serve(cluster, "--failover-timeout=3s") for _ in range(2)]
    settle(nodes)
    return nodes


def test_counting_across_switchovers_and_a_rolling_restart(pair, connect):
    def pass_on():
        cli("cluster", "switchover", "--addr", addresses(pair))
        primary = settle(pair)
        primary.stop()
        primary.start()
        settle(pair)

    count_across(connect(addresses(pair)), pass_on, 2)


def test_no_read_fails_when_the_primary_is_frozen_or_killed(pair, connect):
    (first, second), client = pair, connect(addresses(reversed(pair)))
    assert client("put", key="a", value="1")
    suspend(first.process)
    in_doubt = client.start("put", key="in doubt", value="", timeout=PATIENCE)
    assert client("get", key="a", timeout=15) == "1"
    # It need not wait for its deadline, and was sent to the new primary only if it had not left.
    assert (error := in_doubt.exception(15)) is None or error.kind == "outcome unknown"
    assert client("put", key="a", value="2")
    first.process.send_signal(signal.SIGCONT)
    assert settle(pair) is second
    second.kill()
    assert client("get", key="a", timeout=15) == "2"


def test_calls_go_to_the_primary_and_around_a_silent_link_to_it(pair, connect):
    with Relay(pair[0], is_recording=True) as direct:
        client = connect(addresses([pair[1], direct]))

        def goes_direct():
            direct.sent.clear()
            assert client("put", key="marked", value="1")
            return b"marked" in b"".join(direct.sent)

        eventually(goes_direct)
        direct.drop()
        assert client("get", key="marked", timeout=15) == "1"
        eventually(goes_direct)


def test_a_client_with_one_address_comes_to_call_each_owner_and_outlives_it(
    cluster, serve, connect
):
    nodes = [serve(cluster, "--failover-timeout=3s") for _ in range(3)]
    cli("cluster", "scale", 2, "--addr", nodes[0].address)
    keys = [f"marked:{it}" for it in range(20)]
    with Relay(nodes[2], is_recording=True) as seed:
        client = connect(seed.address)

        def goes_direct():
            seed.sent.clear()
            assert all(client("put", key=key, value="1", tags=["t"]) for key in keys)
            return b"marked" not in b"".join(seed.sent)

        eventually(goes_direct)
    assert client("get_many", keys=keys) == ["1"] * len(keys)
    cli("cluster", "scale", 3, "--yes", "--addr", nodes[0].address)
    client("invalidate_tags", tags=["t"])
    assert not any(client("contains", key=key) for key in keys)


def test_a_client_that_sends_only_batches_comes_to_call_each_owner(cluster, serve, connect):
    nodes = [serve(cluster, "--failover-timeout=2s") for _ in range(3)]
    cli("cluster", "scale", 2, "--addr", nodes[0].address)
    with Relay(nodes[2], is_recording=True) as seed:
        client = connect(seed.address)

        def goes_direct():
            seed.sent.clear()
            client("get_many", keys=[f"marked:{it}" for it in range(20)])
            return b"marked" not in b"".join(seed.sent)

        eventually(goes_direct)


def test_calls_with_no_key_leave_a_node_that_is_no_longer_a_primary(pair, cluster, serve, connect):
    """Through it, they would be in doubt whenever a mere standby was lost."""
    serve(cluster, "--failover-timeout=3s")
    with Relay(pair[0], is_recording=True) as seed:
        client = connect(addresses([seed, pair[1]]))

        def uses_seed(call, **arguments):
            seed.sent.clear()
            client(call, **arguments)
            return b"marked" in b"".join(seed.sent)

        eventually(lambda: uses_seed("invalidate_tags", tags=["marked"]))
        cli("cluster", "scale", 2, "--addr", pair[0].address)
        eventually(lambda: not uses_seed("contains", key="marked"))
        cli("cluster", "switchover", "--shard", 0, "--addr", pair[0].address)
        eventually(lambda: not uses_seed("invalidate_tags", tags=["marked"]))


def test_back_at_one_shard_a_call_with_no_key_is_not_left_with_a_frozen_primary(pair, connect):
    client = connect(addresses(pair))
    for count in [2, 1]:
        client("invalidate_tags", tags=["t"])
        cli("cluster", "scale", count, "--yes", "--addr", pair[0].address)
    primary = settle(pair)
    client("invalidate_tags", tags=["t"])
    suspend(primary.process)
    in_doubt = client.start("invalidate_tags", tags=["t"], timeout=PATIENCE)
    assert (error := in_doubt.exception(15)) is None or error.kind == "outcome unknown"


def test_a_shard_that_is_down_costs_only_its_own_keys(cluster, serve, connect):
    nodes = [serve(cluster, "--failover-timeout=2s") for _ in range(2)]
    cli("cluster", "scale", 2, "--yes", "--addr", nodes[0].address)
    keys, client = [f"k{it}" for it in range(40)], connect(addresses(nodes))
    assert all(client("put", key=key, value="1") for key in keys)
    suspend(nodes[1].process)
    calls = [client.start("get", key=key, timeout=2) for key in keys]
    kinds = [it.exception(PATIENCE) and it.exception().kind for it in calls]
    assert set(kinds) == {None, "unavailable"}
    nodes[1].process.send_signal(signal.SIGCONT)
    [own, _] = cli("cluster", "wait", "--addr", nodes[0].address)["shards"]
    assert kinds.count(None) == own["entries"]


def test_a_read_is_not_left_with_a_frozen_node_whose_shard_has_ended(
    cluster, serve, connect, monkeypatch
):
    taker = serve(cluster, "--failover-timeout=2s")
    monkeypatch.setenv("WARMCACHE_SUSPEND_AT", "giver-has-swapped")
    giver = serve(cluster, "--failover-timeout=2s")
    cli("cluster", "scale", 2, "--yes", "--addr", taker.address)
    keys, client = [f"k{it}" for it in range(20)], connect(taker.address)
    assert all(client("put", key=key, value="1") for key in keys)
    cli("cluster", "scale", 1, "--no-wait", "--addr", taker.address)
    await_suspension(giver.process)
    calls = [client.start("get", key=key, timeout=20) for key in keys]
    # This has the taker read the record, and tell the client, before the client has any doubt.
    cli("cluster", "status", "--addr", taker.address)
    assert [it.result(PATIENCE) for it in calls] == ["1"] * len(keys)


def test_scaling_under_tls_and_tokens_with_a_name_that_only_the_seed_has(
    cluster, serve, connect, tmp_path
):
    pem, key = self_signed(tmp_path, "DNS:localhost")
    for token in ["team", "admin"]:
        (tmp_path / token).write_text(token)
    flags = [f"--tls-cert={pem}", f"--tls-key={key}", f"--peer-ca={pem}"]
    flags += ["--peer-server-name=localhost", "--failover-timeout=3s", "--cache=pages"]
    flags += [f"--cache-token-file=pages={tmp_path}/team", f"--admin-token-file={tmp_path}/admin"]
    nodes = [serve(cluster, *flags) for _ in range(2)]
    admin = [f"--tls-ca={pem}", f"--token-file={tmp_path}/admin"]
    admin += ["--addr", nodes[0].address.replace("127.0.0.1", "localhost")]
    counts = iter([2, 1, 2])
    with Relay(nodes[0], is_recording=True) as seed:
        address = seed.address.replace("127.0.0.1", "localhost")
        client = connect(address, tls_ca=pem, token="team", cache="pages")
        count_across(client, lambda: cli("cluster", "scale", next(counts), "--yes", *admin), 3)

        def goes_direct():
            seed.sent.clear()
            assert all(client("put", key=f"k{it}", value="x" * 10_000) for it in range(10))
            return sum(map(len, seed.sent)) < 10_000

        eventually(goes_direct)


def test_a_client_that_can_reach_only_its_seed_calls_through_that(
    cluster, serve, connect, tmp_path
):
    pems, flags = [], []
    for name in ["trusted", "other"]:
        (tmp_path / name).mkdir()
        pem, key = self_signed(tmp_path / name, "IP:127.0.0.1", name)
        pems.append(pem)
        flags.append([f"--tls-cert={pem}", f"--tls-key={key}", "--failover-timeout=3s"])
    (both := tmp_path / "both.pem").write_text("".join(it.read_text() for it in pems))
    nodes = [serve(cluster, f"--peer-ca={both}", *it) for it in flags]
    admin, counts = [f"--tls-ca={both}", "--addr", nodes[0].address], iter([2, 1, 2])
    client = connect(nodes[0].address, tls_ca=pems[0])
    count_across(client, lambda: cli("cluster", "scale", next(counts), "--yes", *admin), 3)
    assert all(it["entries"] for it in cli("cluster", "status", *admin)["shards"])


def test_node_keeps_the_order_of_a_keys_calls_as_its_slot_moves(cluster, serve, connect_in):
    nodes = [serve(cluster, "--failover-timeout=3s") for _ in range(3)]
    client, keys, last = connect_in("node", nodes[0].address), [f"k{it}" for it in range(20)], 0
    with ThreadPoolExecutor() as pool:
        for count in [3, 1, 2]:
            scaling = pool.submit(cli, "cluster", "scale", count, "-y", "--addr", nodes[0].address)
            while not scaling.done():
                rounds = client("count_unawaited", keys=keys, times=200, timeout=PATIENCE)
                assert rounds == [[last + it] * len(keys) for it in range(1, 201)]
                last += 200
            scaling.result()


def test_servers_that_are_no_cluster_are_refused(serve, connect):
    with pytest.raises(CallError, match="--cluster"):
        connect(addresses([serve(), serve()]))("put", key="a", value="1")


def test_grpcurl_operates_a_cluster_through_any_node(pair):
    service, (first, second) = "warmcache.v1.ClusterService", pair
    assert f'"standby": "{second.address}"' in second.grpcurl(f"{service}/GetClusterStatus").stdout
    assert second.address in second.grpcurl(f"{service}/Switchover").stdout
    assert settle(pair) is second
    assert "nothing to recover" in first.grpcurl(f"{service}/Recover", check=False).stderr
    ask = {"service": "warmcache.primary"}
    assert '"SERVING"' in second.grpcurl("grpc.health.v1.Health/Check", ask).stdout
    assert '"NOT_SERVING"' in first.grpcurl("grpc.health.v1.Health/Check", ask).stdout
