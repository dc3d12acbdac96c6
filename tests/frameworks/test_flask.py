"""The backend for Flask-Caching and cachelib: cachelib's own tests, and ours."""

import re
import shutil

import pytest
from hosting import HERE, checks_in, suite_of


def test_cachelibs_own_tests(team, python, tmp_path):
    suite = shutil.copytree(suite_of("cachelib"), tmp_path / "suite")
    ours = shutil.copy(HERE / "cachelib_suite.py", suite)
    printed = team.run_python(python, "-m", "pytest", "-q", ours).stdout
    assert int(re.search(r"(?m)^(\d+) passed in", printed)[1]) >= 40


@pytest.mark.parametrize("check", checks_in("flask_checks.py"))
def test_flask(team, python, check):
    team.run_python(python, HERE / "flask_checks.py", check)


def test_cachelib_alone_will_do(team, python):
    program = """
import sys
sys.modules["flask"] = sys.modules["flask_caching"] = None
from checking import ADDR, OPTIONS
from warmcache.flask import WarmCache
print(WarmCache(ADDR, **OPTIONS).inc("key"))
"""
    assert team.run_python(python, "-c", program).stdout == "1\n"
