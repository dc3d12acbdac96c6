"""cases.yaml in each language, straight to a node and through Envoy."""

from pathlib import Path

import pytest
import yaml
from cases import check_all
from harness import cli
from proxy import envoy

CASES = yaml.safe_load(Path(__file__).with_name("cases.yaml").read_text())


@pytest.mark.parametrize("journal", ["off", "write"])
def test_on_one_node(serve, connect, journal):
    server = serve("--journal", journal)
    check_all(connect(server.address), [server], CASES)


def test_in_a_named_cache(serve, connect):
    server = serve("--cache", "pages")
    cli("put", "a", "other", "--tag", "blue", "--addr", server.address)
    check_all(connect(server.address, cache="pages"), [server], CASES, "--cache=pages")
    assert cli("keys", "--addr", server.address) == ["a"]


def test_through_envoy(serve, connect):
    nodes = [serve("--require-slot") for _ in range(3)]
    with envoy(nodes) as proxy:
        client = connect(proxy.address, slots=256)
        check_all(client, nodes, CASES)
        keys = [f"key:{number}" for number in range(25_000)]
        assert all(client("put_many", entries=[[key, key] for key in keys]))
        assert client("get_many", keys=keys) == keys
        assert proxy.cache.get_many(keys[:999]) == {key: key.encode() for key in keys[:999]}
