"""Waiting for a native call: the thread waits, or under gevent only the greenlet."""

import sys
from typing import TypeVar

from . import _native

T = TypeVar("T")


def run(call: "_native.Call[T]") -> T:
    # At each call, since gunicorn's --preload makes clients before it loads gevent.
    if "gevent" in sys.modules:
        from . import _gevent

        if _gevent.is_in_charge():
            return _gevent.run(call)
    return call.wait()
