"""Every client's counters and hook."""

import pytest
from driving import CallError


def make_calls(client):
    client("put", key="a", value=None)
    client("get", key="a")
    client("peek", key="a")
    client("get_many", keys=["a", "b", "c"])
    client.start("get_or_load", key="b").finish(value="1")
    client("get_or_load", key="b")
    with pytest.raises(CallError, match="^loader"):
        client.start("get_or_load", key="c").finish()
    with pytest.raises(CallError, match="^rejected"):
        client("increment", key="a", delta="1")
    client("set_ttl", key="a", ttl=60)
    client("remove_many", keys=["a"])


def report(operation, key, hits=0, misses=0, loaded=False, failed=False):
    return locals()


REPORTS = [
    report("put", "a"),
    report("get", "a", hits=1),
    report("peek", "a"),
    report("get_many", None, hits=1, misses=2),
    report("get_or_load", "b", misses=1, loaded=True),
    report("get_or_load", "b", hits=1),
    report("get_or_load", "c", misses=1, loaded=True),
    report("increment", "a", failed=True),
    report("set_ttl", "a"),
    report("remove_many", None),
]


def test_the_counters(serve, connect):
    client = connect(serve().address)
    make_calls(client)
    counters = client("counters")
    assert counters.pop("time") > 0
    assert counters == {"calls": 10, "errors": 1, "hits": 3, "misses": 4, "loads": 2}


@pytest.mark.parametrize("has_keys", [False, True])
def test_the_hook_is_told_of_each_call_and_of_keys_only_if_asked(serve, connect, has_keys):
    client = connect(serve().address, on_call=True, **({"report_keys": True} if has_keys else {}))
    make_calls(client)
    assert client("reports") == [it if has_keys else it | {"key": None} for it in REPORTS]


def test_the_failures_that_a_caller_is_spared_are_seen(serve, connect):
    server = serve()
    client = connect(server.address, on_call=True, timeout=0.1)
    server.kill()
    client.start("get_or_load", key="a").finish(value="1")
    assert client("get_many", keys=["a"], partial=True) == [None]
    assert client("reports") == [
        report("get_or_load", None, loaded=True, failed=True),
        report("get_many", None, failed=True),
    ]
    assert client("counters")["errors"] == 2
