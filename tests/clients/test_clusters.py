"""Every client, when it is given the addresses of a cluster."""

import signal

import pytest
from counting import count_across
from driving import PATIENCE, CallError
from harness import cli, eventually, suspend
from relay import Relay


def addresses(nodes):
    return ",".join(it.address for it in nodes)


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
