"""Python programs that were written against a release run on today's package."""

import re
import sys

import pytest
import redis
from harness import run
from manuals import code_in, outline, with_package
from old_packages import python_of
from python_uses import uses_of
from releases import RELEASES, each_release
from sources import source_of

WITH_PYTHON = [it for it in RELEASES if it.has("python")]
CHECKS = "tests/clients/python_checks.py"


@each_release("python")
def test_every_public_name_keeps_its_types_and_defaults(release, python, serve, tmp_path):
    package = source_of(release) / "clients/python"
    uses = uses_of(package / "warmcache")
    assert "self.get_or_load(key, loader, **options)" in uses
    (tmp_path / "uses.py").write_text(uses)
    (tmp_path / "manual.py").write_text(code_in(package / "README.md", "python", serve().address))
    for program in ["uses.py", "manual.py"]:
        run(python, program, cwd=tmp_path, timeout=60)
    flags = ["--strict", "--pretty", "--python-executable", python]
    run("mypy", *flags, "uses.py", "manual.py", cwd=tmp_path, timeout=600)


@pytest.mark.parametrize(
    ("release", "check"),
    [
        (release, check)
        for release in WITH_PYTHON
        for check in re.findall(r"(?m)^def (check_\w+)", (source_of(release) / CHECKS).read_text())
    ],
    ids=str,
)
def test_the_released_checks_pass(release, check, python, serve):
    server = serve()
    run(python, source_of(release) / CHECKS, check, server.address, server.process.pid, timeout=120)


@pytest.fixture
def filled_redis(redis_url):
    source = redis.from_url(redis_url)
    source.mset({"plain": "1", b"\xff": "binary key", "": "refused"})
    source.set("timed", "2", ex=3600)
    return redis_url


@pytest.mark.parametrize(
    ("release", "example"),
    [
        pytest.param(release, example, id=f"{release}-{example.stem}")
        for release in WITH_PYTHON
        for example in sorted(source_of(release).glob("clients/python/examples/*.py"))
    ],
)
def test_an_example_prints_what_it_did(release, example, python, serve, old_binary, request):
    first = [request.getfixturevalue("filled_redis")] if "redis" in example.stem else []

    def output(interpreter, server):
        environment = with_package(interpreter)
        done = run(sys.executable, example, *first, server.address, env=environment, timeout=120)
        return outline(done.stdout)

    assert output(python, serve()) == output(python_of(release), serve(binary=old_binary))
