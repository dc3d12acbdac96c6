"""The chart, on a real kube-apiserver. No kubelet runs: see kubernetes.py."""

import base64
import contextlib
import json
import subprocess
import urllib.error

import pytest
import yaml
from harness import ROOT, eventually, fetch, run, self_signed
from kubernetes import CORE, NAMESPACE, TOOLS, Api, Machines, need_tools

CHART = ROOT / "deploy/helm"


@pytest.fixture
def api(cluster, tmp_path):
    need_tools()
    (tmp_path / "api").mkdir()
    with contextlib.ExitStack() as cleanup:
        yield Api(tmp_path / "api", cluster, cleanup)


@pytest.fixture
def machines(api, tmp_path):
    with contextlib.ExitStack() as cleanup:
        yield Machines(api, "shop", tmp_path, cleanup)


def template(*values):
    return run(TOOLS / "helm", "template", CHART, *(f"--set={it}" for it in values), check=False)


def test_the_chart_lints_and_refuses_wrong_values():
    need_tools()
    run(TOOLS / "helm", "lint", "--strict", CHART)
    for wrong, cause in [
        ("shard=2", "shard"),
        ("shards=0", "shards"),
        ("tls.mutual=true", "secret"),
    ]:
        assert cause in template(wrong).stderr
    [chart] = yaml.safe_load_all((CHART / "Chart.yaml").read_text())
    assert f'\nversion = "{chart["appVersion"]}"' in (ROOT / "Cargo.toml").read_text()
    assert f'image: "warmcache:{chart["appVersion"]}"' in template().stdout


def test_one_node_grows_to_three_shards_with_standbys_and_shrinks_again(api, machines, tmp_path):
    pem, key = self_signed(tmp_path, f"DNS:shop.{NAMESPACE}.svc")
    files = {"tls.crt": pem, "tls.key": key, "ca.crt": pem}
    data = {name: base64.b64encode(it.read_bytes()).decode() for name, it in files.items()}
    api("POST", f"{CORE}/secrets", {"metadata": {"name": "tls"}, "data": data})

    def upgrade(*values, check=True):
        values = ["tls.secret=tls", "tls.mutual=true", *values]
        # Long enough that a busy machine causes no failover of its own.
        values.append("args={--max-capacity=100,--failover-timeout=3s}")
        sets = [f"--set={it}" for it in values]
        return api.helm("upgrade", "--install", "shop", CHART, *sets, check=check)

    def command(script):
        process = machines.enter("shop-0", ["sh", "-ec", script], stdout=subprocess.PIPE)
        output = process.communicate()[0]
        assert process.returncode == 0
        return json.loads(output or "null")

    def fill(first, last):
        command(f"for key in $(seq {first} {last}); do warmcache put $key $key >/dev/null; done")

    def size():
        return command("warmcache stats --json")["size"]

    def answers(number, path):
        with contextlib.suppress(OSError):
            return fetch(f"http://{machines.ip(number)}:9090{path}")

    upgrade()
    assert list(machines.pods) == [0] and answers(0, "/live") and answers(0, "/ready")
    fill(1, 80)
    tokens, account = api.secret("shop-tokens"), api.token("shop")
    for path in ["secrets/shop-tokens", "configmaps", "configmaps/another", "pods"]:
        with pytest.raises(urllib.error.HTTPError, match="403"):
            api("GET", f"{CORE}/{path}", token=account)

    upgrade("shards=3", "standbys=true")
    status = command("warmcache cluster wait --json")
    zones = {it["address"]: it["zone"] for it in status["nodes"]}
    pairs = [{zones[it["primary"]], zones[it["standby"]]} for it in status["shards"]]
    # Four of the six pods are in one zone.
    assert sorted(map(len, pairs)) == [1, 2, 2]
    assert size() == 80 and api.secret("shop-tokens") == tokens
    [record] = api("GET", f"{CORE}/configmaps/shop")["data"].values()
    assert len(record) > 2048

    # As in a rolling update, which goes on as soon as the probe allows.
    for number in reversed(range(6)):
        old = machines.pods[number]
        old.terminate()
        eventually(lambda: machines.pods[number] is not old and answers(number, "/ready"))  # noqa: B023
        assert all(it["standby"] for it in command("warmcache cluster status --json")["shards"])
    fill(81, 150)
    assert size() == 150

    assert upgrade("standbys=true", check=False).returncode != 0
    assert "will not fit" in machines.job_logs["shop-remove"] and size() == 150
    upgrade("standbys=true", "acceptEvictions=true")
    [shard] = command("warmcache cluster wait --json")["shards"]
    assert {shard["primary"], shard["standby"]} == {f"{machines.host(it)}:50051" for it in [0, 1]}
    assert 90 <= size() <= 100
