"""Prints the gets a second of one process.

Usage: gets.py warmcache|redis threads|tasks|many COUNT ADDR KEYS
"""

import asyncio
import itertools
import random
import sys
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import redis
import redis.asyncio
import redis.utils
import warmcache

WARM_UP_SECONDS, SECONDS = 0.5, 2.0

library, mode, count, address = sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4]
KEYS = [f"{number:016}" for number in random.Random(1).choices(range(int(sys.argv[5])), k=100_000)]


def share(caller: int) -> "itertools.cycle[str]":
    return itertools.cycle(KEYS[caller::count])


def on_threads(get: Callable[[str], object], end: float) -> int:
    def caller(number: int) -> int:
        done, keys = 0, share(number)
        while time.monotonic() < end:
            assert get(next(keys))
            done += 1
        return done

    with ThreadPoolExecutor(count) as threads:
        return sum(threads.map(caller, range(count)))


async def on_tasks(get: Callable[[str], Awaitable[object]], end: float) -> int:
    async def caller(number: int) -> int:
        done, keys = 0, share(number)
        while time.monotonic() < end:
            assert await get(next(keys))
            done += 1
        return done

    return sum(await asyncio.gather(*map(caller, range(count))))


def at_once(get_many: Callable[[list[str]], Any], end: float) -> int:
    done, batches = 0, itertools.cycle([KEYS[at : at + count] for at in range(0, len(KEYS), count)])
    while time.monotonic() < end:
        assert all(get_many(next(batches)))
        done += count
    return done


def main() -> None:
    assert redis.utils.HIREDIS_AVAILABLE
    url, is_ours, runner = f"redis://{address}", library == "warmcache", asyncio.Runner()
    client = warmcache.Client(address) if is_ours else redis.Redis.from_url(url)
    awaited = warmcache.AsyncClient(address) if is_ours else redis.asyncio.Redis.from_url(url)
    get_many = client.get_many if isinstance(client, warmcache.Client) else client.mget
    run: Callable[[float], int] = {
        "threads": lambda end: on_threads(client.get, end),
        "tasks": lambda end: runner.run(on_tasks(awaited.get, end)),
        "many": lambda end: at_once(get_many, end),
    }[mode]
    run(time.monotonic() + WARM_UP_SECONDS)
    started = time.monotonic()
    print(run(started + SECONDS) / (time.monotonic() - started))


main()
