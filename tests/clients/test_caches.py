"""Named caches, tags and the calls on a whole cache, in each language."""

import pytest
from driving import CallError
from harness import cli
from proxy import envoy


def test_a_team_runs_its_cache_with_its_own_token(serve, connect, tmp_path):
    (tmp_path / "admin").write_text("admin-secret")
    (tmp_path / "pages").write_text("pages-secret")
    server = serve(
        *["--cache=pages,default-ttl=1h", "--cache=jobs", f"--admin-token-file={tmp_path}/admin"],
        f"--cache-token-file=pages={tmp_path}/pages",
    )
    pages = connect(server.address, cache="pages", token="pages-secret")
    jobs = connect(server.address, cache="jobs", token="admin-secret")
    for client in [pages, jobs]:
        client("put_many", entries=[["a/1", "1"], ["b/1", "1"], ["a/2", "1"]])
    pages("get", key="a/1")
    assert pages("keys", prefix="a/") == ["a/1", "a/2"]
    assert pages("clear", prefix="a/") == 2
    assert pages("stats") == {"size": 1, "hits": 1, "default_ttl": 3600}
    assert (pages("clear"), pages("keys")) == (1, [])
    assert jobs("stats") == {"size": 3, "hits": 0, "default_ttl": None}

    intruder = connect(server.address, cache="jobs", token="pages-secret")
    for call, arguments in [("get", {"key": "a/1"}), ("clear", {}), ("watch", {"prefix": ""})]:
        with pytest.raises(CallError, match="^rejected 7"):
            intruder(call, **arguments)


def test_never_overrides_the_default_ttl(serve, connect):
    client = connect(serve("--default-ttl=1h").address)
    client("put", key="put", value="1", ttl="never")
    client("increment", key="counted", delta="1", ttl="never")
    client.start("get_or_load", key="loaded", ttl="never").finish(value="1")
    client("put", key="set", value="1")
    assert client("peek", key="set")["ttl"] > 3000
    client("set_ttl", key="set", ttl="never")
    for key in ["put", "counted", "loaded", "set"]:
        assert client("peek", key=key) == {"value": "1", "ttl": None}


def test_a_cache_that_is_missing_or_misnamed_is_an_error(serve, connect):
    server = serve()
    client = connect(server.address, cache="pages")
    for call, arguments in [("put", {"key": "a", "value": "1"}), ("get_or_load", {"key": "a"})]:
        with pytest.raises(CallError, match="^rejected 5.*pages"):
            client(call, **arguments)
    cli("cache", "create", "pages", "--addr", server.address)
    assert client("put", key="a", value="1")
    cli("cache", "delete", "pages", "--yes", "--addr", server.address)
    with pytest.raises(CallError, match="^rejected 5.*pages"):
        client("get", key="a")
    with pytest.raises(CallError, match="^config.*lowercase"):
        connect(server.address, cache="../Pages")("get", key="a")


@pytest.mark.parametrize("tags", [{"tags": ["product"]}, {"tags_after": True}])
def test_a_load_that_began_before_an_invalidation_is_not_stored(serve, connect, tags):
    client = connect(serve().address)
    early, other = [client.start("get_or_load", key=key, lease=600, **tags) for key in "ab"]
    assert early.loads() and other.loads()
    waiter = client.start("get_or_load", key="a", wait=600, **tags)
    client("invalidate_tags", tags=["product"])
    assert early.finish(value="old product") == "old product"
    assert waiter.finish(value="new product") == "new product"
    assert client("get", key="a") == "new product"
    other.finish(value="unrelated")
    assert client("contains", key="b") == ("tags_after" in tags)


def test_behind_envoy_an_invalidation_reaches_every_node_or_fails(serve, connect):
    nodes = [serve("--require-slot", "--cache=pages") for _ in range(3)]
    keys, many = [str(it) for it in range(100)], [f"tag {it}" for it in range(300)]
    with envoy(nodes) as proxy:
        client = connect(proxy.address, slots=256, cache="pages")
        client("put_many", entries=[[key, "1"] for key in keys], tags=[many[-1]])
        client("invalidate_tags", tags=many)
        assert client("get_many", keys=keys) == [None] * 100
        with pytest.raises(CallError, match="^config.*one node"):
            client("clear")
        nodes[1].kill()
        with pytest.raises(CallError, match="^outcome unknown"):
            client("invalidate_tags", tags=["a"], timeout=3)
