"""The store for Keyv and cache-manager: Keyv's own tests, and ours."""

import json
import os
import shutil

import pytest
from harness import run
from hosting import HERE, NODE_TOOLS, link_packages


@pytest.fixture
def project(node_project, tmp_path):
    names = ["keyv", "keyv-6", "cache-manager", "vitest", "@keyv/test-suite"]
    link_packages(tmp_path, node_project, *names)
    return tmp_path


def test_keyvs_own_tests(team, project):
    shutil.copy(HERE / "keyv_suite.mjs", project / "keyv.test.mjs")
    flags = ["--testTimeout=60000", "--hookTimeout=60000", "--reporter=json", "--outputFile=out"]
    options = {"cwd": project, "env": os.environ | team.environment, "timeout": 300}
    done = run(NODE_TOOLS / ".bin/vitest", "run", *flags, check=False, **options)
    report = json.loads((project / "out").read_text())
    tests = [it for file in report["testResults"] for it in file["assertionResults"]]
    assert [it for it in tests if it["status"] != "passed"] == []
    assert done.returncode == 0 and len(tests) > 40, report


@pytest.mark.parametrize("keyv", ["keyv", "keyv-6"])
def test_keyv(team, project, request, keyv):
    node = request.getfixturevalue("node_26") if keyv == "keyv-6" else "node"
    checks = shutil.copy(HERE / "keyv_checks.mjs", project)
    run(node, checks, env=os.environ | team.environment | {"KEYV": keyv}, timeout=300)
