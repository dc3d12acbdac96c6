"""The metrics and the alerting rules, checked by promtool."""

import re

import pytest
import yaml
from harness import ROOT, cli, need, run

RULES_FILE = ROOT / "deploy/alerts.yaml"
RULES = {it["alert"]: it for it in yaml.safe_load(RULES_FILE.read_text())["groups"][0]["rules"]}

# One value a minute, in promtool's notation: a start, a step, and how many steps.
HEALTHY = {
    "serving": "1x180",
    "forwarding": "0x180",
    "journal_failing": "0x180",
    "snapshot_failing": "0x180",
    "snapshot_age_seconds": "30x180",
    "snapshot_duration_seconds": "2x180",
    "resident_bytes": "80x180",
    "memory_limit_bytes": "100x180",
    "writes_total": "0+10x180",
    "hits_total": "0+90x180",
    "misses_total": "0+10x180",
    "evictions_total": "0+10x180",
    'limit_refusals_total{limit="streams"}': "5x180",
    "stalls_ended_total": "5x180",
    "log_dropped_lines_total": "5x180",
    'cluster_role{role="primary"}': "1x180",
    "standby_in_sync": "1x180",
    "standby_lag_seconds": "0.001x180",
    "standby_drops_total": "5x180",
    "coordinator_failing": "0x180",
    "failovers_total": "5x180",
    "cluster_slots_to_move": "0x180",
}
FALLING = {"hits_total": "0+90x149 13460+50x30", "misses_total": "0+10x149 1540+50x30"}
CASES = [
    (None, {}),
    (None, {"snapshot_age_seconds": "0+60x180", "writes_total": "7x180"}),
    (None, {"serving": "0x180", "forwarding": "1x180"}),
    (None, {"serving": "1x175 0x4", "journal_failing": "0x179 1"}),
    (None, FALLING | {"evictions_total": "0x180"}),
    (None, {"standby_in_sync": "1x177 0x2", "standby_drops_total": "0x170 1x9"}),
    (None, {'cluster_role{role="waiting"}': "_x174 1x6", "hits_total": "_x181"}),
    ("WarmcacheNoPrimary", {'cluster_role{role="waiting"}': "_x174 1x6"}),
    (None, {"cluster_slots_to_move": "4000-10x180"}),
    ("WarmcacheScaleStuck", {"cluster_slots_to_move": "0x140 1024x39"}),
    ("WarmcacheNoStandby", {"standby_in_sync": "1x170 0x9"}),
    ("WarmcacheStandbySlow", {"standby_lag_seconds": "0.1x180"}),
    ("WarmcacheStandbySlow", {"standby_drops_total": "0+1x180"}),
    ("WarmcacheCoordinatorFailing", {"coordinator_failing": "0x170 1x9"}),
    ("WarmcacheFailedOver", {"failovers_total": "0x175 1x4"}),
    ("WarmcacheRefusingWrites", {"journal_failing": "0x170 1x9"}),
    ("WarmcacheNearlyOutOfMemory", {"resident_bytes": "80x170 97x9"}),
    ("WarmcacheNotServing", {"serving": "0x180"}),
    ("WarmcacheSavesFailing", {"snapshot_failing": "0x170 1x9"}),
    ("WarmcacheSavesFailing", {'snapshot_failing{cache="pages"}': "0x170 1x9"}),
    ("WarmcacheSnapshotOld", {"snapshot_age_seconds": "0+60x180"}),
    ("WarmcacheSavesSlow", {"snapshot_duration_seconds": "50x180"}),
    ("WarmcacheRefusingClients", {'limit_refusals_total{limit="streams"}': "0+1x180"}),
    ("WarmcacheClientStalled", {"stalls_ended_total": "0+1x180"}),
    ("WarmcacheLogDropped", {"log_dropped_lines_total": "0+1x180"}),
    ("WarmcacheHitRateFalling", FALLING),
]


@pytest.fixture
def names(cluster, serve):
    """Of a real server's metrics, once promtool has passed them."""
    need("promtool")
    flags = ["--journal=write", "--memory-limit=1GiB", "--cache=pages"]
    server = serve("--metrics-listen=127.0.0.1:0", cluster, *flags)
    serve(cluster)
    server.logged("the new standby has caught up")
    cli("put", "a", "1", "--addr", server.address)
    cli("invalidate", "t", "--cache=pages", "--addr", server.address)
    cli("save", "--addr", server.address)
    server.grpcurl("warmcache.v1.CacheService/Pipeline")
    page = server.metrics()
    run("promtool", "check", "metrics", input=page)
    assert 'warmcache_rpc_duration_seconds_count{method="Put"} 1' in page
    assert "\nwarmcache_invalidated_tags_total 0\n" in page
    assert '\nwarmcache_invalidated_tags_total{cache="pages"} 1\n' in page
    return {line.split()[2] for line in page.splitlines() if line.startswith("# TYPE")}


def test_every_metric_is_documented(names):
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert [name for name in names if f"`{name.removeprefix('warmcache_')}" not in manual] == []


def test_the_rules_use_only_metrics_that_exist(names):
    run("promtool", "check", "rules", RULES_FILE)
    assert set(re.findall(r"warmcache_\w+", RULES_FILE.read_text())) - names == set()


def test_each_alert_fires_on_its_own_fault_and_on_nothing_else(tmp_path):
    need("promtool")
    assert {alert for alert, _ in CASES} == {None, *RULES}

    def scenario(alert, faults):
        series = (HEALTHY | faults).items()
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": f"warmcache_{name}", "values": it} for name, it in series],
            "promql_expr_test": [{"expr": query, "eval_time": "180m", "exp_samples": firing}],
        }

    tests = {"rule_files": [str(RULES_FILE)], "tests": [scenario(*case) for case in CASES]}
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump(tests))
    run("promtool", "test", "rules", tmp_path / "tests.yaml")
