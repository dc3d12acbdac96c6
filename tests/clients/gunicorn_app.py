"""A web application whose loader waits until the path /finish is asked for."""

import os

import warmcache

cache = warmcache.Client(os.environ["ADDR"], timeout=60)
state = {"loads": 0, "may_finish": False}


def load():
    import gevent

    state["loads"] += 1
    while not state["may_finish"]:
        gevent.sleep(0.01)
    return "page"


def app(environment, start_response):
    start_response("200 OK", [])
    if environment["PATH_INFO"] == "/page":
        return [cache.get_or_load("page", load, wait=3600)]
    state["may_finish"] |= environment["PATH_INFO"] == "/finish"
    return [str(state["loads"]).encode()]
