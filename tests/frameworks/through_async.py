"""A Django backend whose plain methods call our async ones, so that one suite tests both."""

from asgiref.sync import async_to_sync
from django.core.cache.backends.base import BaseCache
from warmcache.django import WarmCache

NAMES = """get get_many has_key set set_many add get_or_set touch incr decr delete delete_many clear
incr_version decr_version invalidate_tags close""".split()


class ThroughAsync(BaseCache):
    def __init__(self, location, params):
        self.inner = WarmCache(location, params)
        super().__init__(params)


def awaiting(name):
    def method(self, *arguments, **options):
        # Django's suite replaces it.
        self.inner.key_func = self.key_func
        return async_to_sync(getattr(self.inner, f"a{name}"))(*arguments, **options)

    return method


for name in NAMES:
    setattr(ThroughAsync, name, awaiting(name))
