"""cachelib's own tests, on our backend. pytest runs this file beside that suite."""

import pytest
from checking import ADDR, OPTIONS
from clear import ClearTests
from common import CommonTests
from delete_many_with_prefix import DeleteManyWithPrefixTests
from has import HasTests
from serializer import SerializerTests
from warmcache.flask import WarmCache


@pytest.fixture(autouse=True)
def cache_factory(request, key_prefix):
    def factory(self, **settings):
        cache = WarmCache(ADDR, **({"key_prefix": key_prefix} | OPTIONS | settings))
        cache.clear()
        return cache

    request.cls.cache_factory = factory


class TestWarmCache(CommonTests, ClearTests, HasTests, DeleteManyWithPrefixTests, SerializerTests):
    pass
