"""Copies a live Redis's strings and their TTLs into warmcache. It changes nothing in Redis.

pip install redis
python copy_from_redis.py redis://127.0.0.1:6379/0 127.0.0.1:50051
"""

import asyncio
import sys
from collections import Counter
from typing import cast

import warmcache
from redis.asyncio import Redis

NO_EXPIRY = -1


async def copy(cache: warmcache.AsyncClient, key: bytes, value: object, ttl_ms: int) -> str:
    if isinstance(value, Exception):
        return "skipped, not a string"
    if not isinstance(value, bytes) or ttl_ms == 0:
        return "skipped, expired or removed meanwhile"
    ttl = None if ttl_ms == NO_EXPIRY else ttl_ms / 1000
    try:
        # Whatever a service has put in warmcache meanwhile is newer.
        stored = await cache.put(key.decode(), value, ttl=ttl, if_absent=True)
    except UnicodeDecodeError:
        return "skipped, the key is not UTF-8"
    except warmcache.RejectedError as error:
        print(f"{key[:100]!r}: {error}", file=sys.stderr)
        return "skipped, refused"
    return "copied" if stored else "skipped, already in warmcache"


async def main(redis_url: str, address: str) -> None:
    outcomes: Counter[str] = Counter()
    # Add token=, tls_ca= or slots= here if your servers need them.
    async with Redis.from_url(redis_url) as redis, warmcache.AsyncClient(address) as cache:
        cursor = None
        while cursor != 0:
            cursor, keys = await redis.scan(cursor or 0, count=500)
            # In one transaction, so that each value goes with its own TTL.
            reads = redis.pipeline(transaction=True)
            for key in keys:
                reads.get(key)
                reads.pttl(key)
            replies = await reads.execute(raise_on_error=False)
            found = zip(cast(list[bytes], keys), replies[::2], replies[1::2], strict=True)
            outcomes.update(await asyncio.gather(*(copy(cache, *each) for each in found)))
    for outcome, count in outcomes.most_common():
        print(f"{outcome}: {count}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    asyncio.run(main(*sys.argv[1:]))
