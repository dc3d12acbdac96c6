"""What Django's suite misses. Usage: django_checks.py CHECK BACKEND"""

import asyncio
import json
import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import warmcache
from asgiref.sync import sync_to_async
from checking import ACCESS, ADDR, OPTIONS, eventually, frozen_server, logged, minutes_left
from django.conf import settings
from django.core.cache import cache, caches
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string
from pytest import raises

Backend = import_string(sys.argv[2])
PLACE = {"LOCATION": ADDR, "OPTIONS": OPTIONS}
settings.configure(
    CACHES={
        "default": PLACE | {"BACKEND": sys.argv[2]},
        "plain": PLACE | {"BACKEND": "warmcache.django.WarmCache"},
    }
)
plain = caches["plain"]
client = warmcache.Client(ADDR, **OPTIONS)


def backend(options=None, **params):
    return Backend(ADDR, {"OPTIONS": OPTIONS | (options or {}), **params})


def check_none_is_never_and_zero_is_at_once():
    writes = {
        "set": lambda cache, key, *timeout: cache.set(key, "a", *timeout),
        "add": lambda cache, key, *timeout: cache.add(key, "a", *timeout),
        "set_many": lambda cache, key, *timeout: cache.set_many({key: "a"}, *timeout),
        "get_or_set": lambda cache, key, *timeout: cache.get_or_set(key, "a", *timeout),
        "touch": lambda cache, key, *timeout: cache.set(key, "a", 9) or cache.touch(key, *timeout),
    }
    for key, write in writes.items():
        for settings_timeout, timeout, minutes in [
            (300, [], 5),
            (None, [], None),
            (300, [None], None),
            (None, [600], 10),
            (300, ["600"], 10),
        ]:
            cache.clear()
            write(backend(TIMEOUT=settings_timeout), key, *timeout)
            assert minutes_left(client, f":1:{key}") == minutes, (key, settings_timeout, timeout)
        for settings_timeout, timeout in [(0, []), (300, [0]), (300, [-1])]:
            cache.clear()
            write(backend(TIMEOUT=settings_timeout), key, *timeout)
            assert client.keys() == [], key
    cache.set_many({"a": 1, "b": 2, "c": 3})
    cache.set("a", 2, 0)
    cache.set_many({"b": 3}, 0)
    assert (cache.add("c", 4, 0), cache.get_or_set("c", 5, 0)) == (False, 3)
    assert cache.get_many("abc") == {"c": 3}


def check_incr_is_atomic_and_makes_no_counter():
    with raises(ValueError, match="Key 'hits' not found"):
        cache.incr("hits")
    assert client.keys() == []
    cache.set("hits", 0, 600, tags=["counters"])
    with ThreadPoolExecutor(8) as threads:
        counts = list(threads.map(lambda _: cache.incr("hits"), range(200)))
    assert sorted(counts) == list(range(1, 201))
    assert minutes_left(client, ":1:hits") == 10
    cache.invalidate_tags(["counters"])
    assert cache.get("hits") is None
    for value in ["1", 1.5, True, 2**63]:
        cache.set("other", value)
        with raises(TypeError, match="'other' is not an integer"):
            cache.incr("other")
        assert repr(cache.get("other")) == repr(value)


def check_clear_leaves_other_prefixes_alone():
    sites = [backend(KEY_PREFIX=it) for it in ["", "a", "ab", "a:b", "a:1", "a%3Ab"]]
    sites.append(backend(KEY_PREFIX="hashed", KEY_FUNCTION=lambda *parts: f"{hash(parts)}"))
    client.put("another service's", "value")
    for cleared in sites:
        for number, site in enumerate(sites):
            site.set("key", number)
            site.set("key", number, version=2)
        cleared.clear()
        for number, site in enumerate(sites):
            expected = None if site is cleared else number
            assert site.get("key") == site.get("key", version=2) == expected
    assert client.contains("another service's")


def load_on_ten_threads(_):
    def load():
        client.increment("loads")
        eventually(lambda: client.stats().misses >= 50)
        return {"made by": os.getpid()}

    with ThreadPoolExecutor(10) as threads:
        return list(threads.map(lambda _: cache.get_or_set("report", load), range(10)))


def check_fifty_workers_cause_one_load():
    with ProcessPoolExecutor(5, multiprocessing.get_context("fork")) as processes:
        reports = sum(processes.map(load_on_ten_threads, range(5)), [])
    assert reports == [cache.get("report")] * 50
    assert client.get("loads") == b"1"


def check_a_load_does_not_undo_an_invalidation():
    for invalidate in [
        lambda: plain.delete("page"),
        lambda: plain.invalidate_tags(["product:7"]),
        plain.clear,
    ]:

        def load(invalidate=invalidate):
            invalidate()
            return {"id": 7}

        assert cache.get_or_set("page", load, tags=lambda it: [f"product:{it['id']}"]) == {"id": 7}
        assert not cache.has_key("page")


def check_tags():
    cache.set("set", 1, tags=["a"])
    cache.add("add", 1, tags=["a", "b"])
    cache.set_many({"set_many": 1}, tags=["a"])
    cache.get_or_set("get_or_set", 1, tags=["a"])
    cache.set("kept", 1, tags=["b"])
    cache.invalidate_tags(["a"])
    assert client.keys() == [":1:kept"]


def check_an_async_default_is_awaited():
    async def load():
        return "page"

    assert asyncio.run(plain.aget_or_set("key", load)) == cache.get("key") == "page"


def check_a_sync_caller_does_not_hold_the_thread_that_an_async_load_needs():
    async def race():
        began, may_end = asyncio.Event(), asyncio.Event()

        async def load():
            began.set()
            await may_end.wait()
            return "async"

        loading = asyncio.create_task(plain.aget_or_set("key", load))
        await began.wait()
        # Outside a request, sync_to_async has one thread. A wait for the load would take 30 s.
        assert await asyncio.wait_for(sync_to_async(plain.get_or_set)("key", "sync"), 20) == "sync"
        may_end.set()
        await loading

    asyncio.run(race())
    assert cache.get("key") == "async"


class Text:
    def dumps(self, value):
        return value

    def loads(self, data):
        return data.decode()


def check_the_serializer_can_be_chosen():
    for serializer in ["json", json]:
        as_json = backend({"serializer": serializer})
        for value in [{"a": [1]}, "12", 1.5, None, -7, 2**63, 10**30]:
            as_json.set("key", value)
            assert as_json.get("key", "miss") == value
        as_json.set("key", {"a": 1})
        assert client.get_json(":1:key") == {"a": 1}
    for value in ["12", "=12", "-1", "=", 12]:
        backend({"serializer": Text}).set("key", value)
        assert backend({"serializer": Text}).get("key") == value
    of_redis = backend({"serializer": "django.core.cache.backends.redis.RedisSerializer"})
    for value in [{1, 2}, 2**63, 10**30]:
        of_redis.set("key", value)
        assert of_redis.get("key") == value


def check_backends_share_one_connection():
    clients = []
    thread = threading.Thread(target=lambda: clients.append(caches["plain"].client))
    thread.start()
    thread.join()
    assert clients[0] is plain.client
    asyncio.run(plain.aget("key"))
    assert plain.client.counters().misses == 1


def check_bad_settings_name_their_cause():
    for options, cause in [
        ({"MAX_ENTRIES": 5}, "no option MAX_ENTRIES, only cache, timeout"),
        ({"timeout": 0}, "timeout must be above 0"),
        ({"serializer": "no.such"}, "serializer 'no.such': No module named 'no'"),
        ({"serializer": "os"}, "must have dumps and loads"),
        ({"miss_on_error": "False"}, "must be True or False"),
    ]:
        with raises(ImproperlyConfigured, match=cause):
            backend(options)
    with raises(ImproperlyConfigured, match=r"HOST:PORT.*redis://\*\*\*@host"):
        Backend("redis://:secret@host:1/0", {})
    cache.set("pickled", {1})
    with raises(ValueError, match="another serializer"):
        backend({"serializer": "json"}).get("pickled")
    with raises(warmcache.RejectedError, match="token"):
        backend({"token": "wrong", "miss_on_error": True}).get("key")


INVALIDATIONS = [
    lambda cache: cache.delete("key"),
    lambda cache: cache.delete_many(["key"]),
    lambda cache: cache.invalidate_tags(["tag"]),
    lambda cache: cache.set("key", 1, 0),
    lambda cache: cache.set_many({"key": 1}, 0),
    lambda cache: cache.touch("key", 0),
]


def check_an_outage_raises_by_default():
    strict, messages = Backend(ADDR, {"OPTIONS": ACCESS}), logged()
    with frozen_server():
        for call in [
            *INVALIDATIONS,
            lambda cache: cache.get("key"),
            lambda cache: cache.get_many(["key"]),
            lambda cache: cache.has_key("key"),
            lambda cache: cache.set("key", 1),
            lambda cache: cache.add("key", 1),
            lambda cache: cache.incr("key"),
        ]:
            with raises(warmcache.UnavailableError):
                call(strict)
        assert len(messages) == 1 and "a call failed" in messages[0]
        assert strict.get_or_set("key", lambda: "loaded") == "loaded"


def check_miss_on_error_hides_no_invalidation():
    lenient, messages = Backend(ADDR, {"OPTIONS": ACCESS | {"miss_on_error": True}}), logged()
    with frozen_server():
        for _ in range(2):
            assert lenient.get("key", "default") == "default"
            assert (lenient.has_key("key"), lenient.add("key", 1)) == (False, False)
            assert lenient.get_many(["key"]) == {}
        assert len(messages) == 2 and all("miss" in it for it in messages)
        lenient.set("key", 1)
        assert (lenient.set_many({"key": 1}), lenient.touch("key")) == (["key"], False)
        with raises(ValueError):
            lenient.incr("key")
        assert sum("may keep an old value" in it for it in messages) == 4
        for call in INVALIDATIONS:
            with raises(warmcache.UnavailableError):
                call(lenient)
    eventually(lambda: not lenient.set_many({"key": "back"}))


globals()[sys.argv[1]]()
