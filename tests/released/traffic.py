"""Calls that go on while a server is stopped or replaced."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import stubs
from harness import eventually
from history import HOUR, Contents

pb = stubs.pb
# Few enough that nothing is evicted.
MOST_STEPS = 300_000


class Repeating(contextlib.AbstractContextManager):
    """Calls `step` with 0, 1, 2 and so on, on a thread. Leaving raises the error that ended it."""

    def __init__(self, step):
        self.steps, self.done, self.pool = 0, threading.Event(), ThreadPoolExecutor(1)
        self.thread = self.pool.submit(self.repeat, step)

    def repeat(self, step):
        while not self.done.is_set():
            assert self.steps < MOST_STEPS
            step(self.steps)
            self.steps += 1

    def go_on(self):
        before = self.steps
        eventually(lambda: self.steps > before + 10 or self.thread.done())
        if self.thread.done():
            self.thread.result()

    def __exit__(self, kind, *_):
        self.done.set()
        self.pool.shutdown()
        if kind is None:
            self.thread.result()


class Traffic:
    """Makes every kind of change, and keeps `expected` as the acknowledged ones leave it.

    It makes one call at a time, so the order is known. Its stubs never send a call again.
    """

    def __init__(self, address, start):
        self.stub = stubs.services.CacheServiceStub(stubs.connect(address))
        self.entries = dict(reversed(start.by_key().items()))
        self.deadlines, self.settings = dict(start.deadlines), start.settings
        # The rest are left alone, so that only the first copy carries them.
        self.to_change = [key for key in self.entries if key.startswith("bulk/")][::2]

    def expected(self):
        return Contents(list(reversed(self.entries.values())), self.deadlines, self.settings)

    @contextlib.contextmanager
    def ttl(self, key, hours):
        began = time.time()
        yield timedelta(hours=hours)
        self.deadlines[key] = [at + hours * HOUR for at in (began, time.time())]

    def step(self, number):
        """Each has keys of its own, so that a later one does not hide what a copy has lost."""
        new = f"traffic/{number}"
        with self.ttl(new, 4) as ttl:
            assert self.stub.Put(pb.PutRequest(key=new, is_null=True, ttl=ttl), timeout=60).stored
            self.entries[new] = {"key": new, "isNull": True}
        if not self.to_change:
            return
        old = self.to_change.pop()
        if number % 3 == 0:
            assert self.stub.Get(pb.GetRequest(key=old), timeout=60).found
            self.entries[old] = self.entries.pop(old)
        elif number % 3 == 1:
            assert self.stub.Remove(pb.RemoveRequest(key=old), timeout=60).removed
            del self.entries[old]
        else:
            with self.ttl(old, 5) as ttl:
                assert self.stub.SetTtl(pb.SetTtlRequest(key=old, ttl=ttl), timeout=60).found
