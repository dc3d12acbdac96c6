"""Which loads the running code is part of, so that a loader does not wait for itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Load:
    address: str
    cache: str
    key: str
    # A task that the loader starts inherits its context, and may outlive it.
    is_over: bool = False


loads: ContextVar[tuple[Load, ...]] = ContextVar("warmcache loads", default=())


def is_inside(address: str, cache: str, key: str) -> bool:
    current = loads.get()
    return bool(current) and Load(address, cache, key) in current


@contextmanager
def inside(address: str, cache: str, key: str) -> Iterator[None]:
    load, outer = Load(address, cache, key), loads.get()
    loads.set((*(it for it in outer if not it.is_over), load))
    try:
        yield
    finally:
        load.is_over = True
