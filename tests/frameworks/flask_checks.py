"""What cachelib's suite misses, and Flask-Caching itself. Usage: flask_checks.py CHECK"""

import itertools
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import warmcache
from cachelib.serializers import JSONSerializer
from checking import ACCESS, ADDR, OPTIONS, frozen_server, logged, minutes_left
from flask import Flask, render_template_string
from flask_caching import Cache
from pytest import raises
from warmcache.flask import WarmCache

client = warmcache.Client(ADDR, **OPTIONS)


def site(options, **config):
    app, numbers = Flask(__name__), itertools.count(1)
    config |= {"CACHE_TYPE": "warmcache.flask.WarmCache", "CACHE_WARMCACHE_ADDR": ADDR}
    cache = Cache(app, config=config | {"CACHE_OPTIONS": options})

    @app.get("/page")
    @cache.cached(timeout=600)
    def page():
        return str(next(numbers))

    @app.get("/fragment")
    def fragment():
        return render_template_string(
            "{% cache 600, 'part' %}{{ n }}{% endcache %}", n=next(numbers)
        )

    @cache.memoize()
    def memoized(argument):
        return next(numbers)

    return app.test_client(), cache, memoized


def check_views_fragments_and_functions():
    browser, cache, memoized = site(OPTIONS, CACHE_KEY_PREFIX="shop:")
    assert [browser.get(it).text for it in ["/page", "/fragment"] * 2] == ["1", "2"] * 2
    assert minutes_left(client, "shop:view//page") == 10
    assert [memoized("a"), memoized("b"), memoized("a")] == [4, 5, 4]
    cache.delete_memoized(memoized)
    assert memoized("a") == 6
    cache.set("tagged", 1, tags=["tag"])
    cache.cache.invalidate_tags(["tag"])
    assert not cache.has("tagged")
    assert cache.clear() and client.keys() == []


def check_flask_cachings_serializer_is_used():
    _, cache, _ = site(OPTIONS, CACHE_SERIALIZER=JSONSerializer)
    cache.set("key", {"a": 1})
    assert client.get_json("flask_cache_:key") == {"a": 1}
    with raises(TypeError, match="no bytes for a set"):
        cache.set("key", {1})


def check_zero_is_never():
    for default, timeout, minutes in [
        (300, None, 5),
        (0, None, None),
        (300, 0, None),
        (0, timedelta(minutes=10), 10),
    ]:
        cache = WarmCache(ADDR, default, "app", **OPTIONS)
        cache.clear()
        cache.set("set", 1, timeout)
        cache.add("add", 1, timeout)
        cache.set_many({"set_many": 1}, timeout)
        assert [minutes_left(client, it) for it in client.keys()] == [minutes] * 3
    assert cache.set("set", 2, -1) and cache.set_many({"set_many": 2}, -1)
    assert (cache.add("add", 2, -1), cache.add("new", 2, -1)) == (False, True)
    assert client.keys() == ["app:add"]


def check_inc_is_atomic_and_its_counter_expires():
    cache = WarmCache(ADDR, 600, "app", **OPTIONS)
    with ThreadPoolExecutor(8) as threads:
        assert sorted(threads.map(cache.inc, ["new"] * 200)) == list(range(1, 201))
    cache.set("old", 5, 1200)
    assert cache.dec("old") == 4
    assert [minutes_left(client, it) for it in ["app:new", "app:old"]] == [10, 20]


def check_clear_leaves_other_prefixes_alone():
    prefixes = [None, "app", "app2", "app:pages:", lambda: "tenant"]
    apps = [WarmCache(ADDR, key_prefix=it, **OPTIONS) for it in prefixes]
    client.put(":1:Django's", "value")
    for cleared in apps:
        for app in apps:
            app.set("key", 1)
        cleared.clear()
        assert [app.has("key") for app in apps] == [app is not cleared for app in apps]
    assert client.contains(":1:Django's")


def check_an_unknown_option_is_named():
    with raises(TypeError, match=r"no option tmeout, only .*miss_on_error"):
        site({"tmeout": 1})


def check_an_outage():
    strict_browser, strict, _ = site(ACCESS)
    (browser, cache, memoized), messages = site(ACCESS | {"miss_on_error": True}), logged()
    with frozen_server():
        # Flask-Caching's decorators log an error and go on, but its template tag does not.
        assert strict_browser.get("/page").text == "1"
        with raises(warmcache.UnavailableError):
            strict.get("key")
        assert [browser.get(it).text for it in ["/page", "/fragment"]] == ["1", "2"]
        assert sum("may keep an old value" in it for it in messages) == 2
        assert (cache.get_many("key"), cache.has("key"), memoized("a")) == ([None], False, 3)
        for invalidate in [
            lambda: cache.delete("key"),
            lambda: cache.delete_many("key"),
            lambda: cache.delete_memoized(memoized),
        ]:
            with raises(warmcache.UnavailableError):
                invalidate()


globals()[sys.argv[1]]()
