"""Counting through a client, while something is done to its servers."""

import threading
from concurrent.futures import ThreadPoolExecutor

from harness import eventually


def count_across(client, restart, times):
    """No increment may fail, be lost or be repeated."""
    # Their slots are spread, so that each of a few shards has some.
    keys, seen, done = [f"{it % 8}:count" for it in range(32)], {}, threading.Event()
    rounds = [0]

    def count():
        while not done.is_set() and rounds[0] < 10_000:
            for key, values in zip(keys, client("count", keys=keys, times=20), strict=True):
                seen.setdefault(key, []).extend(values)
            rounds[0] += 1

    def go_on():
        start = rounds[0]
        eventually(lambda: rounds[0] > start + 1 or counting.done())

    with ThreadPoolExecutor() as pool:
        counting = pool.submit(count)
        try:
            for _ in range(times):
                go_on()
                restart()
            go_on()
        finally:
            done.set()
        counting.result()
    assert all(sorted(it) == list(range(1, 80 * rounds[0] + 1)) for it in seen.values())
