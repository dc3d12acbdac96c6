"""What is particular to the Python package or the Node one, with their examples and manuals."""

import re
import shutil
import sys
from pathlib import Path

import pytest
import redis
from harness import ROOT, cli, run
from manuals import code_in, with_package
from packages import run_node_checks

HERE = Path(__file__).parent
PYTHON_CHECKS = re.findall(r"(?m)^def (check_\w+)", (HERE / "python_checks.py").read_text())


@pytest.mark.parametrize("check", PYTHON_CHECKS)
def test_python(serve, python, check):
    server = serve()
    run(python, HERE / "python_checks.py", check, server.address, server.process.pid, timeout=120)


def test_node(serve, node_project):
    checks = shutil.copy(HERE / "node_checks.mjs", node_project)
    run_node_checks(checks, serve())


def test_the_python_manual_runs_and_type_checks(serve, python, tmp_path):
    (tmp_path / "manual.py").write_text(
        code_in(ROOT / "clients/python/README.md", "python", serve().address)
    )
    run(python, "manual.py", cwd=tmp_path)
    run("mypy", "--strict", "--python-executable", python, "manual.py", cwd=tmp_path)
    run("stubtest", "warmcache._native", cwd=tmp_path, env=with_package(python))


def test_the_node_manual_runs_and_type_checks(serve, node_project):
    (node_project / "manual.mts").write_text(
        code_in(ROOT / "clients/node/README.md", "ts", serve().address)
    )
    tsc = ROOT / "clients/node/node_modules/.bin/tsc"
    run(tsc, "--strict", "--module", "nodenext", "manual.mts", cwd=node_project)
    run("node", "manual.mjs", cwd=node_project, timeout=60)


def test_the_readmes_python_example(serve, python):
    server = serve()
    run(python, "-c", code_in(ROOT / "README.md", "python", server.address))
    assert cli("keys", "--addr", server.address) == ["user:7", "requests:user-7"]


def test_the_stampede_example(serve, python):
    printed = run(python, ROOT / "clients/python/examples/stampede.py", serve().address).stdout
    assert printed.count("asking the database") == 1
    assert printed.endswith("50 callers in 5 processes got 1 distinct value\n")


def test_the_rate_limiter_example(serve, node_project):
    example = shutil.copy(ROOT / "clients/node/examples/rate_limiter.mjs", node_project)
    printed = run("node", example, serve().address, timeout=60).stdout
    assert (printed.count("allowed"), printed.count("refused")) == (5, 3)


def test_copying_from_a_live_redis(serve, python, redis_url):
    server, source = serve("--max-value-size", "1000"), redis.from_url(redis_url)
    source.mset({f"key:{number}": number for number in range(2500)})
    source.mset({b"\xff": "binary key", "large": bytes(2000), "newer": "old"})
    source.set("timed", b"\x00\xff", ex=3600)
    source.hset("hash", "a", "1")
    cli("put", "newer", "new", "--addr", server.address)
    example = ROOT / "clients/python/examples/copy_from_redis.py"
    done = run(sys.executable, example, redis_url, server.address, env=with_package(python))
    assert sorted(done.stdout.splitlines()) == [
        "copied: 2501",
        "skipped, already in warmcache: 1",
        "skipped, not a string: 1",
        "skipped, refused: 1",
        "skipped, the key is not UTF-8: 1",
    ]
    timed = cli("get", "timed", "--addr", server.address)
    assert (timed["value"], round(timed["ttl_seconds"] / 60)) == ("AP8=", 60)
    assert cli("get", "newer", "--addr", server.address)["text"] == "new"
    assert cli("incr", "key:7", "--addr", server.address) == {"value": 8}
