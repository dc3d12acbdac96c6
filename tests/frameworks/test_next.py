"""The handler for Next.js, in built apps that run on two instances."""

import contextlib
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from urllib.error import HTTPError

import pytest
from harness import eventually, run, suspend
from hosting import HERE, link_packages
from nextjs import Origin, build, instances
from relay import Relay


@pytest.fixture
def origin():
    with Origin() as origin:
        yield origin
        origin.shutdown()


@pytest.fixture
def start(team, origin, node_project, build_once, tmp_path):
    """Starts an instance of an app for each set of variables."""
    usual = team.environment | {"ORIGIN": origin.url, "WARMCACHE_ADDR": team.server.address}
    usual |= {"WARMCACHE_CACHE": "site", "WARMCACHE_CLIENT_TOKEN_FILE": str(team.token_file)}
    usual |= {"NEXT_WARMCACHE_TIMEOUT_MS": "30000"}

    def start(name, *variables):
        app = build_once(f"next-{name}", lambda directory: build(name, directory, node_project))
        return stack.enter_context(instances(app, tmp_path, [usual | it for it in variables]))

    with contextlib.ExitStack() as stack:
        yield start


def visit(team, instance, path):
    """Waits for a render in the background too, since a later visitor could join it."""
    text = instance.get(path)
    settle(team)
    return text


def settle(team):
    # A render's write ends its lease.
    eventually(lambda: team.server.metric('leases{cache="site"}') == 0)


def check_revalidations(team, origin, one, other, route, tag="{}"):
    for kind in ["tag", "path"]:
        name = f"{kind}-of-{route.strip('/?=').replace('?', '-')}"
        path = route + name
        what = {"tag": tag.format(name)} if kind == "tag" else {"path": path.split("?")[0]}
        assert visit(team, one, path).endswith("v1")
        assert is_cached(origin, other, path, name)
        origin.changes[name] += 1
        assert other.get(path).endswith("v1")
        one.revalidate(**what)
        assert visit(team, other, path).endswith("v2") and visit(team, one, path).endswith("v2")

        origin.changes[name] += 1
        one.revalidate(**what)
        with ThreadPoolExecutor() as pool, origin.holding(name) as until_asked:
            in_flight = pool.submit(other.get, path)
            until_asked()
            origin.changes[name] += 1
            one.revalidate(**what)
        assert in_flight.result().endswith("v3")
        settle(team)
        assert visit(team, one, path).endswith("v4") and visit(team, other, path).endswith("v4")
        assert is_cached(origin, other, path, name)


def is_cached(origin, instance, path, name):
    """A page that depends on its query is never stored itself, but its data is."""
    before = origin.queries[name]
    reply = instance.open(path)
    reply.read()
    is_stored = "?" in path or reply.headers["x-nextjs-cache"] == "HIT"
    return is_stored and origin.queries[name] == before


def check_shared_data(team, origin, one, other, route):
    assert visit(team, one, f"{route}data.1") == "v1"
    origin.changes["data"] += 1
    assert visit(team, other, f"{route}data.2") == "v1"
    one.revalidate(path=f"{route}data.2")
    assert visit(team, other, f"{route}data.2") == "v2"


def test_a_revalidation_reaches_the_other_instance_and_renders_in_flight(start, origin, team):
    one, other = start("classic", {}, {})
    for route in ["/tagged/", "/route/", "/dynamic?id="]:
        check_revalidations(team, origin, one, other, route)
    # The last of more tags than an entry can have.
    check_revalidations(team, origin, one, other, "/many/", tag="{}-199")
    check_shared_data(team, origin, one, other, "/shared/")
    assert visit(team, other, "/tagged/acted") == "v1"
    origin.changes["acted"] += 1
    one.act("acted")
    assert other.get("/tagged/acted") == "v2"


def test_the_same_with_cache_components(start, origin, team):
    one, other = start("components", {}, {})
    for route in ["/function/", "/partial?id="]:
        check_revalidations(team, origin, one, other, route)
    check_shared_data(team, origin, one, other, "/function/")
    origin.changes["shell"] += 1
    one.revalidate(tag="shell")
    assert other.get("/partial?id=hole") == "v2 v1"


@pytest.mark.parametrize("what", [{"tag": "a"}, {"path": "/joining"}], ids=["tag", "path"])
def test_a_page_that_joins_an_old_call_of_a_function_is_not_stored(start, origin, team, what):
    one, other = start("components", {}, {})
    with ThreadPoolExecutor() as pool, origin.holding("a") as until_asked:
        pool.submit(other.get, "/partial?id=a")
        until_asked()
        origin.changes["a"] += 1
        one.revalidate(**what)
        joined = pool.submit(other.get, "/joining")
        eventually(lambda: origin.queries["mark"])
    assert joined.result() == "v1"
    settle(team)
    assert one.get("/joining") == "v2"


@pytest.mark.parametrize("first_read", ["hit", "miss", "joined", "running"])
def test_a_function_that_reuses_an_old_result_is_not_stored(start, origin, team, first_read):
    one, other = start("components", {}, {})

    def change():
        origin.changes["a"] += 1
        one.revalidate(tag="a")

    if first_read == "hit":
        visit(team, other, "/function/a")
    with ThreadPoolExecutor() as pool:
        if first_read == "running":
            with origin.holding("a") as until_asked:
                with origin.holding("pause"):
                    page = pool.submit(other.get, "/nested?hurry=1")
                    until_asked()
                    change()
                eventually(lambda: origin.queries["wrapping"])
        else:
            with origin.holding("pause") as until_paused:
                with origin.holding("a") as until_asked:
                    if first_read == "joined":
                        pool.submit(other.get, "/partial?id=a")
                        until_asked()
                    page = pool.submit(other.get, "/nested")
                    eventually(lambda: origin.queries["began"])
                until_paused()
                change()
    assert page.result() == "v1"
    settle(team)
    # The next call is stored, on the same instance too.
    assert visit(team, other, "/chain") == one.get("/nested") == "v2"
    assert origin.queries["wrapped"] == 2


def test_nor_is_a_page_that_joins_that_function(start, origin, team):
    one, other = start("components", {}, {})
    with ThreadPoolExecutor() as pool, origin.holding("wrapped") as until_wrapped:
        with origin.holding("a") as until_asked:
            pool.submit(other.get, "/partial?id=a")
            until_asked()
            origin.changes["a"] += 1
            one.revalidate(tag="a")
            pool.submit(other.get, "/nested?hurry=1")
            eventually(lambda: origin.queries["wrapping"])
        until_wrapped()
        joined = pool.submit(other.get, "/chain")
        eventually(lambda: origin.queries["mark"])
    assert joined.result() == "v1"
    settle(team)
    assert one.get("/chain") == "v2"


def test_links_can_prefetch(start, origin):
    one, other = start("components", {}, {})
    headers = {"RSC": "1", "Next-Router-Prefetch": "1", "Next-Router-Segment-Prefetch": "/_full"}

    def prefetch(instance, path):
        # Of a page with an empty shell, there is nothing to give until it has been rendered.
        with contextlib.suppress(HTTPError):
            return instance.open(path, headers=headers).read()

    for path in ["/function/a", "/partial"]:
        prefetch(one, path)
        eventually(lambda: b"v1" in (prefetch(other, path) or b""))  # noqa: B023
    assert origin.queries["shell"] == 1


def test_losing_the_history_brings_no_old_data_back(start, origin, team):
    [one] = start("classic", {})
    assert visit(team, one, "/shared/data.1") == "v1"
    origin.changes["data"] += 1
    one.revalidate(path="/shared/data.2")
    assert team.cli("remove", "next:history")
    assert one.get("/shared/data.2") == "v2"


def test_a_hit_takes_one_round_trip(start, team):
    with Relay(team.server, is_recording=True) as relay:
        [one] = start("classic", {"WARMCACHE_ADDR": relay.address})
        for path in ["/tagged/a", "/route/a", "/legacy/listed", "/dynamic?id=a"]:

            def takes_one(path=path):
                relay.sent.clear()
                assert one.get(path) == "v1"
                return sum(b"next:" in it for it in relay.sent) == 1

            eventually(takes_one)
            assert takes_one()
        flight = one.open("/tagged/a?_rsc", headers={"RSC": "1"})
        assert flight.headers["x-nextjs-cache"] == "HIT" and b'"v1"' in flight.read()


def test_time_and_res_revalidate_make_a_page_again(start, origin):
    one, other = start("classic", {}, {})
    assert one.get("/timed/a") == one.get("/legacy/listed") == "v1"
    origin.changes.update(["a", "listed"])
    eventually(lambda: other.get("/timed/a") == "v2")
    assert one.get("/timed/a") == "v2"

    assert other.get("/legacy/listed") == "v1"
    one.post("/api/regenerate", path="/legacy/listed")
    assert other.get("/legacy/listed") == "v2" and origin.queries["listed"] == 2
    assert one.get("/edge") == "edge"


def test_a_page_that_the_build_did_not_find_is_looked_for_again(start, origin):
    one, other = start("classic", {}, {})
    origin.broken.add("new")
    with pytest.raises(HTTPError, match="500"):
        other.get("/legacy/new")
    origin.broken.clear()
    assert one.get("/legacy/new") == "v1"
    eventually(lambda: other.open("/legacy/new").headers["x-nextjs-cache"] == "HIT")


def test_a_background_render_cannot_put_the_old_page_back(start, origin, team):
    one, other = start("classic", {}, {})
    assert one.get("/timed/a") == "v1"
    with origin.holding("a"):
        eventually(lambda: other.get("/timed/a") and "a" not in origin.gates)
        origin.changes["a"] += 1
        one.revalidate(path="/timed/a")
    settle(team)
    assert one.get("/timed/a") == "v2"


def test_orders_of_calls_that_an_app_cannot_force(team, node_project, tmp_path):
    link_packages(tmp_path, node_project)
    checks = shutil.copy(HERE / "next_checks.mjs", tmp_path)
    # The handler keeps its connection open.
    command = ["node", "--test", "--test-force-exit", checks]
    done = run(*command, cwd=tmp_path, env=os.environ | team.environment, timeout=120)
    assert "pass 4" in done.stdout


def test_a_failed_render_keeps_no_other_instance_from_storing(start, origin):
    one, other = start("classic", {}, {})
    origin.broken.add("a")
    with pytest.raises(OSError, match="500"):
        one.get("/tagged/a")
    origin.broken.clear()
    assert other.get("/tagged/a") == "v1"
    assert one.open("/tagged/a").headers["x-nextjs-cache"] == "HIT"


def test_deployments_share_data_and_tags_but_no_pages(start, origin, team):
    old, new = start("classic", {}, {"NEXT_DEPLOYMENT_ID": "new"})
    assert visit(team, old, "/built") == "v1"
    team.server.take_over(*team.flags)
    assert old.open("/built").headers["x-nextjs-cache"] == "HIT"
    assert new.open("/built").headers["x-nextjs-cache"] == "MISS"
    assert origin.queries["built"] == 1
    origin.changes["built"] += 1
    new.revalidate(tag="built")
    assert old.get("/built") == "v2"


def test_an_outage_fails_no_page_and_loses_no_revalidation(start, origin, team):
    one, other = start("classic", {"NEXT_WARMCACHE_TIMEOUT_MS": ""}, {})
    paths = ["/tagged/a", "/tagged/b", "/legacy/listed"]
    for path in paths:
        eventually(lambda: other.open(path).headers["x-nextjs-cache"] == "HIT")  # noqa: B023
    suspend(team.server.process)
    origin.changes.update(["a", "b", "listed"])
    assert one.get("/tagged/a") == "v2"
    one.post("/revalidate", tag="a")
    eventually(lambda: "may keep an old value" in one.log.read_text())
    one.post("/api/regenerate", path="/legacy/listed")
    one.act("b")
    team.server.kill()
    team.server.start()
    eventually(lambda: [other.get(it) for it in paths] == ["v2"] * 3)
