"""The contracts with clients, and between servers."""

import json

import yaml
from harness import ROOT, run
from releases import each_release
from sources import source_of


@each_release()
def test_no_proto_has_a_breaking_change(release):
    # The release's rules, so that today's cannot be loosened to match a break.
    rules = (source_of(release) / "buf.yaml").read_text()
    against = ["--against", source_of(release), "--config", json.dumps(yaml.safe_load(rules))]
    run("buf", "breaking", *against, cwd=ROOT, timeout=120)
