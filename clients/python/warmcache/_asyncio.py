"""Awaiting a native call on an asyncio loop."""

import asyncio
import itertools
import os
from typing import TypeVar
from weakref import WeakKeyDictionary

from . import _native

T = TypeVar("T")


class Waiters:
    """The calls that one loop is waiting for."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.doorbell = _native.Doorbell()
        self.tickets = itertools.count()
        self.futures: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self.doorbell.fileno(), self.wake)

    def wake(self) -> None:
        for ticket in self.doorbell.take():
            future = self.futures.pop(ticket, None)
            if future is not None and not future.done():
                future.set_result(None)


by_loop: WeakKeyDictionary[asyncio.AbstractEventLoop, Waiters] = WeakKeyDictionary()
os.register_at_fork(after_in_child=by_loop.clear)


async def run(call: "_native.Call[T]") -> T:
    loop = asyncio.get_running_loop()
    waiters = by_loop.get(loop)
    if waiters is None:
        waiters = by_loop[loop] = Waiters(loop)
    ticket = next(waiters.tickets)
    try:
        while (result := call.poll(waiters.doorbell, ticket)) is None:
            future = waiters.futures[ticket] = loop.create_future()
            await future
    except BaseException:
        waiters.futures.pop(ticket, None)
        call.cancel()
        raise
    return result[0]
