"""cases.yaml in each language, straight to a node and through Envoy."""

from pathlib import Path

import pytest
import yaml
from driving import CallError
from harness import cli
from proxy import envoy

CASES = yaml.safe_load(Path(__file__).with_name("cases.yaml").read_text())


def to_minutes(result):
    if not isinstance(result, dict):
        return result
    return {
        name: round(value / 60) * 60 if name == "ttl" and value else to_minutes(value)
        for name, value in result.items()
    }


def answer(client, call, loader_fails=False, **arguments):
    loaded = {"value": arguments.pop("loads")} if "loads" in arguments else {}
    try:
        if loaded or loader_fails:
            return {"gives": client.start(call, **arguments).finish(**loaded)}
        return {"gives": to_minutes(client(call, **arguments))}
    except CallError as error:
        print(error)
        return {"fails": error.kind}


def check_all(client, nodes):
    for name, steps in CASES.items():
        cli("clear", "--addr", ",".join(node.address for node in nodes))
        for step in steps:
            expected = {it: step[it] for it in ["gives", "fails"] if it in step}
            request = {it: step[it] for it in step if it not in expected}
            assert answer(client, **request) == expected, f"{name}: {step}"


@pytest.mark.parametrize("journal", ["off", "write"])
def test_on_one_node(serve, connect, journal):
    server = serve("--journal", journal)
    check_all(connect(server.address), [server])


def test_through_envoy(serve, connect):
    nodes = [serve("--require-slot") for _ in range(3)]
    with envoy(nodes) as proxy:
        client = connect(proxy.address, slots=256)
        check_all(client, nodes)
        keys = [f"key:{number}" for number in range(25_000)]
        assert all(client("put_many", entries=[[key, key] for key in keys]))
        assert client("get_many", keys=keys) == keys
        assert proxy.cache.get_many(keys[:999]) == {key: key.encode() for key in keys[:999]}
