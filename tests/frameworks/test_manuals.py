"""The settings and examples that the READMEs give for each framework."""

import re
import shutil
import sys

import pytest
from harness import ROOT, run
from hosting import link_packages
from manuals import with_package


def examples_under(heading, page, address):
    section = re.search(rf"(?sm)^## {heading}.*?(?=^## )", (ROOT / page).read_text())[0]
    blocks = re.findall(r"(?s)```\w+\n(.*?)```", section)
    # The tests share their cores, so a call can take longer than on a real site.
    blocks = [re.sub(r'("timeout": |timeoutMs: )[\d.]+', r"\g<1>30000", it) for it in blocks]
    return [it.replace("127.0.0.1:50051", address) for it in blocks]


@pytest.mark.parametrize("page", ["README.md", "clients/python/README.md"])
def test_django(serve, python, page):
    settings, *uses = examples_under("Django", page, serve().address)
    setup = """
from django.conf import settings
from django.core.cache import cache
CACHES["default"].setdefault("OPTIONS", {"timeout": 30})
settings.configure(CACHES=CACHES)
assert cache.add("key", "value") and cache.client.keys() == [":1:key"]
"""
    run(sys.executable, "-c", "".join([settings, setup, *uses]), env=with_package(python))


def test_flask(serve, python):
    [example] = examples_under("Flask", "clients/python/README.md", serve().address)
    run(sys.executable, "-c", example, env=with_package(python))


def test_keyv_and_next_run_and_type_check(serve, node_project, tmp_path):
    link_packages(tmp_path, node_project, "keyv", "cache-manager")
    shutil.copytree(ROOT / "clients/node/node_modules/@types", tmp_path / "node_modules/@types")
    page, address = "clients/node/README.md", serve().address
    examples = examples_under("Keyv", page, address) + examples_under("Next.js", page, address)
    names = ["keyv", "config", "handler"]
    for name, example in zip(names, examples, strict=True):
        (tmp_path / f"{name}.mts").write_text(example)
    flags = ["--strict", "--skipLibCheck", "--module", "nodenext"]
    tsc = ROOT / "clients/node/node_modules/.bin/tsc"
    run(tsc, *flags, *[f"{it}.mts" for it in names], cwd=tmp_path)
    printed = [run("node", f"{it}.mjs", cwd=tmp_path, timeout=60).stdout for it in names]
    assert printed == ["{ plan: 'free' }\n", "", ""]
