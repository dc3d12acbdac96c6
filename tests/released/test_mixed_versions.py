"""Clients, their programs and servers are not upgraded at one moment."""

import pytest
import yaml
from cases import check_all
from driving import CallError
from harness import cli
from packages import LANGUAGES
from releases import each_release
from sources import source_of


def cases_of(release):
    return yaml.safe_load((source_of(release) / "tests/clients/cases.yaml").read_text())


@each_release("drivers")
@pytest.mark.parametrize("language", [it for it in LANGUAGES if it != "rust"])
def test_a_released_program_on_todays_package(release, language, old_driver, serve):
    server = serve()
    check_all(old_driver(language, server.address, on_today=True), [server], cases_of(release))


@each_release("drivers")
@pytest.mark.parametrize("language", LANGUAGES)
def test_a_released_client_with_todays_server(release, language, old_driver, serve):
    server = serve()
    client = old_driver(language, server.address)
    check_all(client, [server], cases_of(release))
    check_watch(client)


@each_release("drivers")
def test_todays_client_with_a_released_server(release, old_binary, serve, connect):
    server = serve(binary=old_binary)
    client = connect(server.address)
    check_all(client, [server], cases_of(release))
    check_watch(client)


def check_watch(client):
    """The cases have none."""
    client("watch", prefix="watched", include_values=True)
    client("put_many", entries=[["watched", "1"], ["watched", "2"]])
    assert client("next_event") == {"key": "watched", "cause": "replaced", "value": "1"}


@each_release(lacking="drivers")
def test_todays_client_with_a_server_that_has_no_leases(release, old_binary, serve, connect):
    client = connect(serve(binary=old_binary).address)
    puts = [client.start("put", key=str(it), value=str(it)) for it in range(50)]
    assert all(put.result(60) for put in puts)
    assert client("get_many", keys=["7", "missing"]) == ["7", None]
    assert client.start("get_or_load", key="k").finish(value="1") == "1"
    assert client("get_or_load", key="k") == "1"


@each_release(lacking="named caches")
def test_todays_client_sends_nothing_that_a_released_server_would_misread(
    release, old_binary, serve, connect
):
    server = serve("--default-ttl=1h", binary=old_binary)
    plain, named = connect(server.address), connect(server.address, cache="pages")
    plain("put", key="kept", value="1")
    for client, call, arguments in [
        (named, "put", {"key": "a", "value": "1"}),
        (named, "get_many", {"keys": ["kept"]}),
        (named, "set_ttl", {"key": "kept", "ttl": 0.001}),
        (named, "clear", {}),
        (named, "watch", {"prefix": ""}),
        (plain, "put", {"key": "a", "value": "1", "tags": ["t"]}),
        (plain, "put_many", {"entries": [["a", "1"]], "ttl": "never"}),
        (plain, "get_or_load", {"key": "a", "tags": ["t"]}),
        (plain, "increment", {"key": "a", "delta": "1", "if_present": True}),
        (plain, "invalidate_tags", {"tags": ["t"]}),
    ]:
        with pytest.raises(CallError, match="^config.*too old"):
            client(call, **arguments)
    assert cli("keys", "--addr", server.address) == ["kept"]
