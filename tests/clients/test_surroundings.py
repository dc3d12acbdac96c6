"""The packages where their users run them: gevent, gunicorn, Jest, Node 26 and OpenTelemetry."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from driving import PATIENCE, CallError, Driver
from harness import NODE_ENVIRONMENT, ROOT, cli, eventually, fetch, run, self_signed, suspend
from manuals import with_package
from packages import run_node_checks

HERE = Path(__file__).parent
GEVENT_CHECKS = re.findall(r"(?m)^def (check_\w+)", (HERE / "gevent_checks.py").read_text())


@pytest.mark.parametrize("check", GEVENT_CHECKS)
def test_gevent(serve, python, check):
    server = serve()
    arguments = [HERE / "gevent_checks.py", check, server.address, server.process.pid]
    run(sys.executable, *arguments, env=with_package(python), timeout=120)


@pytest.mark.parametrize("flags", [[], ["--preload"]], ids=str)
def test_a_gevent_worker_of_gunicorn_goes_on_serving(serve, python, flags, tmp_path):
    server, listener = serve(), socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    command = [sys.executable, "-m", "gunicorn", "--worker-class", "gevent", *flags]
    command += ["--bind", f"fd://{listener.fileno()}", "--pythonpath", HERE, "gunicorn_app:app"]
    environment = with_package(python) | {"ADDR": server.address, "HOME": str(tmp_path)}
    options = {"pass_fds": [listener.fileno()], "start_new_session": True, "cwd": tmp_path}
    process = subprocess.Popen(command, env=environment, **options)
    requests = ThreadPoolExecutor(12)

    def get(path):
        return requests.submit(fetch, url + path)

    try:
        pages = [get("/page") for _ in range(10)]
        eventually(lambda: cli("stats", "--addr", server.address)["misses"] >= len(pages))
        suspend(server.process)
        pages.append(get("/page"))
        assert [get("/finish").result(PATIENCE) for _ in range(5)][-1] == "1"
        server.process.send_signal(signal.SIGCONT)
        assert {page.result(PATIENCE) for page in pages} == {"page"}
        assert get("/loads").result(PATIENCE) == "1"
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        listener.close()


def test_python_spans(serve, python):
    run(sys.executable, HERE / "python_spans.py", serve().address, env=with_package(python))


def test_node_spans(serve, node_project):
    program = shutil.copy(HERE / "node_spans.cjs", node_project)
    run("node", program, env=NODE_ENVIRONMENT | {"ADDR": serve().address}, timeout=120)


def test_jests_fake_timers(serve, node_project, tmp_path):
    shutil.copy(HERE / "jest_checks.cjs", node_project)
    jest = ROOT / "target/tools/node/node_modules/.bin/jest"
    flags = ["--testRegex=jest_checks", "--testTimeout=60000", "--transform={}", "--runInBand"]
    environment = os.environ | {"ADDR": serve().address}
    run(
        jest, *flags, f"--cacheDirectory={tmp_path}", cwd=node_project, env=environment, timeout=180
    )


def test_the_node_checks_on_node_26(serve, node_project, node_26):
    checks = shutil.copy(HERE / "node_checks.mjs", node_project / "node_26_checks.mjs")
    run_node_checks(checks, serve(), node_26)


@pytest.mark.parametrize("certified", ["127.0.0.1", "127.0.0.2"])
def test_tls_to_an_ip_address_on_node_26(serve, node_project, node_26, tmp_path, certified):
    pem, key = self_signed(tmp_path, f"IP:{certified}")
    address = serve("--tls-cert", pem, "--tls-key", key).address
    client = Driver([node_26, node_project / "driver.mjs"], {"addr": address, "tls_ca": pem})
    try:
        if address.startswith(certified):
            assert client("put", key="a", value="1", timeout=30)
        else:
            with pytest.raises(CallError, match="^unavailable.*not in the cert's list"):
                client("put", key="a", value="1", timeout=3)
    finally:
        client.kill()
