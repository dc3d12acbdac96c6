"""Putting a given amount into a server."""

import stubs

MIB = 1 << 20
VALUE_SIZE = 50_000


def fill(address, size, prefix="filler"):
    with stubs.connect(address) as channel:
        stub = stubs.services.CacheServiceStub(channel)
        for first in range(0, size // VALUE_SIZE, 10):
            keys = [f"{prefix}:{number}" for number in range(first, first + 10)]
            puts = [stubs.pb.PutRequest(key=key, value=bytes(VALUE_SIZE)) for key in keys]
            stub.BatchPut(stubs.pb.BatchPutRequest(puts=puts), timeout=60)
