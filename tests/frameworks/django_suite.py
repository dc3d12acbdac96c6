"""Runs Django's own BaseCacheTests on the backend that the argument names."""

import sys
import unittest

import django
from checking import ADDR, OPTIONS
from django.conf import settings
from django.test import TestCase, override_settings
from django.test.runner import DiscoverRunner

DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3"}}
settings.configure(INSTALLED_APPS=["cache"], DATABASES=DATABASES, SECRET_KEY="-", USE_TZ=False)
django.setup()

from cache.tests import BaseCacheTests, caches_setting_for_tests  # noqa: E402

# As for Django's own Redis and memcached backends, the server decides what to evict.
CACHES = caches_setting_for_tests(
    base={"BACKEND": sys.argv[1], "LOCATION": ADDR, "OPTIONS": OPTIONS},
    exclude={"cull", "zero_cull"},
)


@override_settings(CACHES=CACHES)
class WarmCacheTests(BaseCacheTests, TestCase):
    pass


runner = DiscoverRunner()
runner.setup_test_environment()
runner.setup_databases()
result = runner.run_suite(unittest.defaultTestLoader.loadTestsFromTestCase(WarmCacheTests))
print(result.testsRun, *sorted(test._testMethodName for test, _ in result.skipped))
sys.exit(not result.wasSuccessful())
