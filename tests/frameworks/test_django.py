"""The Django backend: Django's own tests, ours, and a site under gunicorn."""

import socket
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import eventually, suspend
from hosting import HERE, checks_in, running, suite_of

CROWD = 3
each_kind = pytest.mark.parametrize(
    "backend", ["warmcache.django.WarmCache", "through_async.ThroughAsync"], ids=["sync", "async"]
)


@each_kind
def test_djangos_own_tests(team, python, backend):
    done = team.run_python(python, HERE / "django_suite.py", backend, paths=[suite_of("django")])
    ran, *skipped = done.stdout.split()
    assert skipped == ["test_cull", "test_cull_delete_when_store_empty", "test_zero_cull"]
    assert int(ran) > 50


@each_kind
@pytest.mark.parametrize("check", checks_in("django_checks.py"))
def test_django(team, python, check, backend):
    team.run_python(python, HERE / "django_checks.py", check, backend)


class Visitor:
    def __init__(self, url):
        handlers = [urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()]
        self.url, self.opener, self.seen = url, urllib.request.build_opener(*handlers), []

    def get(self, view):
        return self.opener.open(f"{self.url}/{view}", timeout=60).read().decode()

    def browse(self, views, is_over):
        while not is_over.is_set():
            self.seen.append({view: int(self.get(view)) for view in views})


@pytest.mark.parametrize(
    ("worker", "application"),
    [("sync", "wsgi"), ("gevent", "wsgi"), ("uvicorn_worker.UvicornWorker", "asgi")],
)
def test_a_site_through_a_take_over_and_an_outage(team, python, tmp_path, worker, application):
    listener = socket.create_server(("127.0.0.1", 0))
    visitors = [Visitor(f"http://127.0.0.1:{listener.getsockname()[1]}") for _ in range(CROWD)]
    command = [sys.executable, "-m", "gunicorn", "--workers", 2, "--worker-class", worker]
    command += ["--bind", f"fd://{listener.fileno()}", f"django_site:{application}"]
    environment = team.python_environment(python) | {"HOME": str(tmp_path)}
    options = {"env": environment, "pass_fds": [listener.fileno()], "cwd": tmp_path}
    # Django itself cannot run async views under gevent.
    count = "count" if worker == "gevent" else "async_count"
    views, is_over = ["page", "visits", "limited", count], threading.Event()
    with listener, running(command, tmp_path / "site.log", **options), ThreadPoolExecutor() as pool:
        assert visitors[0].get("page") == "1"
        browsing = [pool.submit(it.browse, views, is_over) for it in visitors]

        def browse_on():
            goals = [len(it.seen) + 5 for it in visitors]
            for visitor, goal, thread in zip(visitors, goals, browsing, strict=True):
                eventually(lambda: thread.done() or len(visitor.seen) >= goal)  # noqa: B023

        try:
            browse_on()
            team.server.take_over(*team.flags)
            browse_on()
        finally:
            is_over.set()
        for thread in browsing:
            thread.result()
        suspend(team.server.process)
        assert [visitors[0].get("lenient_page") for _ in range(4)] == ["page"] * 4

    for visitor in visitors:
        assert [it["visits"] for it in visitor.seen] == list(range(1, len(visitor.seen) + 1))
    seen = [it for visitor in visitors for it in visitor.seen]
    assert {it["page"] for it in seen} == {1}
    assert [it["limited"] for it in seen].count(0) == 25
    assert sorted(it[count] for it in seen) == list(range(1, len(seen) + 1))
