"""get_or_load, with several processes."""

import signal

import pytest
from driving import PATIENCE, CallError
from harness import BINARY, cli, eventually, run, suspend
from packages import LANGUAGES
from proxy import envoy
from relay import Relay

HOUR = 3600
PATIENT = {"key": "k", "lease": HOUR, "wait": HOUR}


def start_waiting(clients, nodes, **options):
    """Returns once each has been told that the key is loading, and one for each client waits."""

    def misses():
        return sum(cli("stats", "--addr", node.address)["misses"] for node in nodes)

    before = misses()
    calls = [client.start("get_or_load", **{**PATIENT, **options}) for client in clients]
    eventually(lambda: misses() >= before + len(calls) + len(set(clients)))
    return calls


def test_callers_in_all_languages_share_one_load_through_envoy(serve, connect_in):
    nodes = [serve("--require-slot") for _ in range(2)]
    with envoy(nodes) as proxy:
        clients = [connect_in(language, proxy.address, slots=256) for language in LANGUAGES]
        calls = [client.start("get_or_load", **PATIENT) for client in clients * 13]
        addresses = ",".join(node.address for node in nodes)
        eventually(lambda: cli("stats", "--addr", addresses)["misses"] >= len(calls) + len(clients))
        [loading] = eventually(lambda: [call for call in calls if call.is_loading])
        loading.finish(value="once")
        assert {call.result(PATIENCE) for call in calls} == {"once"}


@pytest.mark.parametrize("write", [["remove", "k"], ["clear"], ["put", "k", "new"]])
def test_a_slow_load_does_not_outlast_an_invalidation(serve, connect, write):
    server = serve()
    client = connect(server.address)
    slow = client.start("get_or_load", **PATIENT)
    assert slow.loads()
    done = run(BINARY, *write, "--addr", server.address, check=False)
    # A key that is only being loaded is not found.
    assert done.returncode == (1 if "remove" in write else 0), done.stderr
    assert slow.finish(value="stale") == "stale"
    assert client("get", key="k") == ("new" if "new" in write else None)


def test_a_waiter_loads_when_the_holder_fails_or_dies(serve, connect):
    server = serve()
    first, second, third = (connect(server.address) for _ in range(3))
    failing = first.start("get_or_load", **PATIENT)
    assert failing.loads()
    [dying] = start_waiting([second], [server], lease=2)
    with pytest.raises(CallError, match="^loader"):
        failing.finish()
    assert dying.loads()
    [last] = start_waiting([third], [server])
    second.kill()
    assert last.finish(value="third") == first("get", key="k") == "third"


def test_a_load_that_outlasts_its_lease_keeps_it_and_an_impatient_caller_stores_nothing(
    serve, connect
):
    server = serve()
    client = connect(server.address)
    slow = client.start("get_or_load", key="k", lease=1.5)
    assert slow.loads()
    assert client.start("get_or_load", key="k", wait=2).finish(value="own") == "own"
    assert client("get", key="k") is None
    assert slow.finish(value="slow") == client("get", key="k") == "slow"


def test_the_rest_hit_while_one_refreshes(serve, connect):
    client = connect(serve().address)
    client("put", key="k", value="old", ttl=HOUR)
    refresh = client.start("get_or_load", **PATIENT, refresh_before=2 * HOUR)
    assert refresh.loads()
    assert client("get_or_load", **PATIENT, refresh_before=2 * HOUR) == "old"
    assert refresh.finish(value="new") == client("get", key="k") == "new"


def test_a_take_over_declines_the_open_lease_and_fails_nobody(serve, connect):
    server = serve()
    client = connect(server.address)
    holder = client.start("get_or_load", **PATIENT)
    assert holder.loads()
    [waiter] = start_waiting([client], [server])
    server.take_over()
    assert waiter.loads()
    assert holder.finish(value="before") == "before"
    assert waiter.finish(value="after") == client("get", key="k") == "after"


def test_the_loader_answers_while_the_cache_is_down(serve, connect):
    server = serve()
    client = connect(server.address)
    server.kill()
    assert client.start("get_or_load", key="k", timeout=0.2).finish(value="1") == "1"
    server.start()
    assert client.start("get_or_load", key="k").finish(value="2") == "2"
    assert client("get_or_load", key="k") == "2"


def test_a_lease_that_comes_after_the_deadline_is_released(serve, connect):
    server = serve()
    client = connect(server.address)
    client("get", key="open")
    suspend(server.process)
    assert client.start("get_or_load", **PATIENT, timeout=0.2).finish(value="1") == "1"
    server.process.send_signal(signal.SIGCONT)
    assert client.start("get_or_load", **PATIENT).finish(value="2") == "2"


def test_once_an_outage_has_outlasted_the_deadline_no_slot_waits_for_it(serve, connect):
    server = serve()
    client, unaware = connect(server.address, slots=256), connect(server.address)
    unaware("counters")
    server.kill()
    client.start("get_or_load", key="first", timeout=3).finish(value="1")
    loads = [client.start("get_or_load", key=str(it), timeout=2) for it in range(5)]
    # This one knows of no outage, so it waits for all of its deadline.
    with pytest.raises(CallError, match="^unavailable"):
        unaware("get", key="later, but less patient", timeout=1.5)
    assert all(load.is_loading for load in loads)


def test_a_value_that_the_cache_refuses_is_returned_and_holds_nobody_up(serve, connect):
    client = connect(serve("--max-value-size", "10").address)
    for value in ["far too long to store", "short"]:
        assert client.start("get_or_load", **PATIENT).finish(value=value) == value
    assert client("get", key="k") == "short"


def test_a_clients_callers_share_one_wait(serve, connect):
    server = serve("--metrics-listen", "127.0.0.1:0")
    holder = connect(server.address).start("get_or_load", **PATIENT)
    assert holder.loads()
    client = connect(server.address)
    waiters = start_waiting([client] * 40, [server])
    for _ in range(5):
        client("get", key="a round trip")
        # Two pipelines and one waiting get, and on a busy machine a probe.
        assert server.metric('limit_used{limit="streams"}') <= 4
    holder.finish(value="once")
    assert {call.result(PATIENCE) for call in waiters} == {"once"}


def test_a_failure_is_shared_with_the_callers_that_ask_for_that(serve, connect):
    server = serve()
    client = connect(server.address)
    holder = client.start("get_or_load", **PATIENT)
    assert holder.loads()
    sharing = start_waiting([client] * 39, [server], share_failure=True)
    misses = cli("stats", "--addr", server.address)["misses"]
    own = client.start("get_or_load", **PATIENT)
    eventually(lambda: cli("stats", "--addr", server.address)["misses"] > misses)
    with pytest.raises(CallError, match="^loader"):
        holder.finish()
    assert {call.exception(PATIENCE).kind for call in sharing} == {"loader"}
    assert not any(call.is_loading for call in sharing)
    assert own.finish(value="own") == client("get", key="k") == "own"


@pytest.mark.parametrize("is_invalidated", [False, True])
def test_a_refused_value_goes_to_the_clients_waiters_unless_it_is_stale(
    serve, connect, is_invalidated
):
    server = serve("--max-value-size", "10")
    client, large = connect(server.address), "far too long to store"
    holder = client.start("get_or_load", **PATIENT)
    assert holder.loads()
    if is_invalidated:
        client("remove", key="k")
        later = connect(server.address).start("get_or_load", **PATIENT)
        assert later.loads()
    waiters = start_waiting([client] * 5, [server])
    assert holder.finish(value=large) == large
    if is_invalidated:
        later.finish(value="fresh")
    assert {call.result(PATIENCE) for call in waiters} == {"fresh" if is_invalidated else large}


def test_a_loader_that_asks_for_its_own_key_does_not_wait_for_itself(serve, connect):
    client = connect(serve().address)
    assert client("get_or_load", **PATIENT, inner="1") == client("get", key="k") == "outer 1"


@pytest.mark.parametrize("language", ["rust", "asyncio"])
def test_a_cancelled_holder_and_waiter_hold_nobody_up(serve, connect_in, language):
    server = serve()
    client = connect_in(language, server.address)
    for key in map(str, range(10)):
        holder = client.start("get_or_load", **PATIENT | {"key": key})
        assert holder.loads()
        [waiter] = start_waiting([client], [server], key=key)
        client("cancel", ids=[holder.number, waiter.number])
        assert client.start("get_or_load", **PATIENT | {"key": key}).finish(value="1") == "1"
        assert client("get", key=key) == "1"


def test_on_a_slow_link_one_of_the_waiters_gets_to_load(serve, connect):
    server = serve()
    holder = connect(server.address).start("get_or_load", **PATIENT)
    assert holder.loads()
    with Relay(server) as relay:
        waiters = start_waiting([connect(relay.address) for _ in range(4)], [server])
        relay.delay = 0.2
        with pytest.raises(CallError, match="^loader"):
            holder.finish()
        [loading] = eventually(lambda: [call for call in waiters if call.is_loading])
        loading.finish(value="once")
        assert {call.result(PATIENCE) for call in waiters} == {"once"}
