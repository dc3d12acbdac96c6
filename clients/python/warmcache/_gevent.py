"""Waiting for a native call in a greenlet, while the others run."""

import itertools
import os
from typing import TypeVar
from weakref import WeakKeyDictionary

import gevent
import gevent.event
import gevent.hub
from gevent._hub_local import get_hub_if_exists

from . import _native

T = TypeVar("T")


class Waiters:
    """The calls that the greenlets of one thread are waiting for."""

    def __init__(self) -> None:
        self.doorbell = _native.Doorbell()
        self.tickets = itertools.count()
        self.events: dict[int, gevent.event.Event] = {}

    def wake(self) -> None:
        for ticket in self.doorbell.take():
            if (event := self.events.get(ticket)) is not None:
                event.set()

    def add(self, hub: gevent.hub.Hub) -> tuple[int, gevent.event.Event]:
        # Only while calls wait, or the hub would never find that it has nothing left to do.
        if not self.events:
            self.watcher = hub.loop.io(self.doorbell.fileno(), 1)
            self.watcher.start(self.wake)
        ticket = next(self.tickets)
        event = self.events[ticket] = gevent.event.Event()
        return ticket, event

    def remove(self, ticket: int) -> None:
        if self.events.pop(ticket, None) is not None and not self.events:
            self.watcher.close()


by_hub: WeakKeyDictionary[gevent.hub.Hub, Waiters] = WeakKeyDictionary()


def leave_parent() -> None:
    """Greenlets live on in a forked child, where they would take the parent's wake-ups."""
    waiters = by_hub.get(gevent.get_hub()) if get_hub_if_exists() is not None else None
    by_hub.clear()
    if waiters is not None:
        for ticket, event in list(waiters.events.items()):
            waiters.remove(ticket)
            event.set()


os.register_at_fork(after_in_child=leave_parent)


def is_in_charge() -> bool:
    """A thread without a hub has no other greenlet, and the hub itself cannot switch to one."""
    hub = get_hub_if_exists()
    return hub is not None and gevent.getcurrent() is not hub


def run(call: "_native.Call[T]") -> T:
    hub = gevent.get_hub()
    waiters = by_hub.get(hub)
    if waiters is None:
        waiters = by_hub[hub] = Waiters()
    ticket, event = waiters.add(hub)
    try:
        while (result := call.poll(waiters.doorbell, ticket)) is None:
            event.wait()
            event.clear()
    except BaseException:
        call.cancel()
        raise
    finally:
        waiters.remove(ticket)
    return result[0]
