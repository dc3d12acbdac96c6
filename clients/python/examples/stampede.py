"""Fifty callers in five processes miss one key together, and the database is asked once.

python stampede.py [ADDR]
"""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import warmcache

PROCESSES, THREADS = 5, 10

cache = warmcache.Client(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:50051")


def slow_query() -> str:
    print(f"process {os.getpid()} is asking the database", flush=True)
    time.sleep(0.5)
    return f"the report, as process {os.getpid()} made it"


def handle_request(_: int) -> bytes | None:
    return cache.get_or_load("report", slow_query, ttl=60)


def worker(_: int) -> list[bytes | None]:
    with ThreadPoolExecutor(THREADS) as threads:
        return list(threads.map(handle_request, range(THREADS)))


def main() -> None:
    cache.remove("report")
    with ProcessPoolExecutor(PROCESSES) as processes:
        values = [value for some in processes.map(worker, range(PROCESSES)) for value in some]
    print(f"{len(values)} callers in {PROCESSES} processes got {len(set(values))} distinct value")


if __name__ == "__main__":
    main()
