"""The Grafana dashboard's queries, on a real Prometheus that scrapes a real cluster."""

import contextlib
import json
import math
import re
import subprocess
import urllib.parse

import grpc
import pytest
import stubs
from harness import ROOT, cli, eventually, fetch, hold_port, need
from stubs import pb

DASHBOARD = json.loads((ROOT / "deploy/dashboard.json").read_text())
VARIABLES = {"$job": "cache", "$instance": ".*", "$__rate_interval": "1m"}
KEYS = [str(it) for it in range(50)]


@contextlib.contextmanager
def prometheus(directory, nodes):
    """Gives a function that runs a query."""
    targets = [{"targets": [it.logged_address("metrics are on") for it in nodes]}]
    job = {"job_name": "cache", "scrape_interval": "500ms", "static_configs": targets}
    (directory / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    with hold_port() as held, open(directory / "prometheus.log", "w") as log:
        address = f"127.0.0.1:{held.getsockname()[1]}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=series"]
        command = ["prometheus", *flags, f"--web.listen-address={address}"]
        process = subprocess.Popen(command, cwd=directory, stderr=log)

        def query(text):
            text = re.sub(r"\$\w+", lambda it: VARIABLES[it[0]], text)
            url = f"http://{address}/api/v1/query?query={urllib.parse.quote(text)}"
            return json.loads(fetch(url))["data"]["result"]

        try:
            eventually(lambda: "Server is ready" in (directory / "prometheus.log").read_text())
            yield query
        finally:
            process.kill()
            process.wait()


def test_every_query_gives_figures_and_no_entry_counts_twice(cluster, serve, tmp_path):
    need("prometheus")
    flags = ["--metrics-listen=127.0.0.1:0", "--journal=write", "--memory-limit=1GiB"]
    nodes = [serve(cluster, "--failover-timeout=3s", "--cache=pages", *flags) for _ in range(4)]
    cli("cluster", "scale", 2, "--addr", nodes[0].address)
    cli("save", "--addr", nodes[0].address)
    stub = stubs.services.CacheServiceStub(stubs.connect(nodes[0].address))

    def call():
        puts = [pb.PipelineRequest(put=pb.PutRequest(key=it, text=it)) for it in KEYS]
        gets = [pb.PipelineRequest(get=pb.GetRequest(key=it)) for it in [*KEYS, "absent", ""]]
        for requests in [puts, gets]:
            list(stub.Pipeline(iter(requests)))
        with pytest.raises(grpc.RpcError):
            stub.Get(pb.GetRequest())

    with prometheus(tmp_path, nodes) as query:

        def figures(target):
            """By the name in the legend."""
            call()
            found = {}
            for it in query(target["expr"]):
                name = re.sub("{{(.*?)}}", r"{\1}", target["legendFormat"]).format(**it["metric"])
                found[name] = float(it["value"][1])
            return {name: it for name, it in found.items() if not math.isnan(it)}

        panels = {it["title"]: it.get("targets", []) for it in DASHBOARD["panels"]}
        for title, targets in panels.items():
            for target in targets:
                print(title)
                eventually(lambda target=target: figures(target))
        eventually(lambda: figures(*panels["Entries"]) == {"default": len(KEYS), "pages": 0})
        assert figures(*panels["Nodes"]) == {"primary": 2, "standby": 2}
        assert figures(*panels["Pipeline batches: median"]).keys() == {"read", "write"}
        for variable in DASHBOARD["templating"]["list"][1:]:
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert [label in it["metric"] for it in query(series)] == [True] * len(nodes)
