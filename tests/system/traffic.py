"""Callers in every language, which share a few keys and go on through all the faults."""

import threading
from concurrent.futures import ThreadPoolExecutor
from random import Random

from harness import eventually
from packages import LANGUAGES

from .caller import KEYS, Caller
from .operations import WEIGHTS, get_many

CALLERS_PER_CLIENT = 2
# The mean time between a caller's operations. It keeps the test's CPU time down.
PAUSE = 0.02
MOST_OPERATIONS = 10_000_000


class Traffic:
    def __init__(self, plan, history, connect_in):
        self.plan, self.history, self.connect_in = plan, history, connect_in
        self.clients, self.stub, self.last_written = {}, None, {}
        self.is_over, self.pool = False, ThreadPoolExecutor(64)
        # Callers do not pause while the test waits for them.
        self.is_awaited = threading.Event()
        self.threads, self.counts = [], {}

    def connect(self, address, settings, stub):
        """Returns once no caller uses the clients that it had before."""
        new = {it: self.connect_in(it, address, **settings) for it in LANGUAGES}
        for language, client in new.items():
            client("contains", key="is it connected?")
            if language != "rust":
                client("backend", method="get", key="c:is its backend connected?")
        old, self.clients, self.stub = self.clients, new, stub
        if not self.threads:
            self.start()
        self.go_on()
        for client in old.values():
            client.kill()

    def caller(self, name):
        random = Random(f"{self.plan.seed}/{name}")
        return Caller(name, random, self.history, self.plan.flags, self.last_written)

    def start(self):
        for language in LANGUAGES:
            for number in range(CALLERS_PER_CLIENT):
                caller = self.caller(f"{language}-{number}")
                self.counts[caller.name] = 0
                self.threads.append(self.pool.submit(self.work, caller, language))

    def work(self, caller, language):
        while not self.is_over:
            self.is_awaited.wait(caller.random.choice([0, 0, 0, 4 * PAUSE]))
            assert self.counts[caller.name] < MOST_OPERATIONS
            caller.client, caller.stub = self.clients[language], self.stub
            [operation] = caller.random.choices(list(WEIGHTS), WEIGHTS.values())
            operation(caller)
            self.counts[caller.name] += 1

    def go_on(self):
        """Waits until each caller has begun and finished another operation."""
        before = dict(self.counts)

        def has_gone_on():
            for thread in self.threads:
                if thread.done():
                    thread.result()
            return all(self.counts[name] >= count + 2 for name, count in before.items())

        self.is_awaited.set()
        eventually(has_gone_on)
        self.is_awaited.clear()

    def read_every_key(self):
        """So that what a fault did to a key is seen before a write hides it."""
        caller = self.caller("reader")
        caller.client = self.clients["rust"]
        get_many(caller, KEYS)

    def finish(self):
        self.is_over = True
        for thread in self.threads:
            thread.result()

    def close(self):
        self.is_over = True
        self.pool.shutdown(wait=False)
