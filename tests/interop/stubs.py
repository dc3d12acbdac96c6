"""Plain grpcio stubs, as an outside client that shares no code with ours."""

import sys
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import grpc

sys.path.append(str(Path(__file__).resolve().parents[2] / "proto"))
pb, services = grpc.protos_and_services("warmcache/v1/cache.proto")

SLOTS = 256
MAX_BATCH = 10_000
TIMEOUT_SECONDS = 5.0


def slot(key: str) -> int:
    return zlib.crc32(key.encode()) % SLOTS


def by_slot(keys: Iterable[str]) -> list[tuple[int, list[str]]]:
    """The keys in batches that each have one slot."""
    groups: dict[int, list[str]] = defaultdict(list)
    for key in keys:
        groups[slot(key)].append(key)
    return [
        (number, group[start : start + MAX_BATCH])
        for number, group in groups.items()
        for start in range(0, len(group), MAX_BATCH)
    ]


def value_of(reply: Any) -> bytes | None:
    return None if reply.entry.is_null else bytes(reply.entry.value)


def put_request(key: str, value: bytes | None, ttl: timedelta | None) -> Any:
    payload = {"is_null": True} if value is None else {"value": value}
    return pb.PutRequest(key=key, ttl=ttl, **payload)


class Cache:
    """Values are bytes, or None for "known to have no value"."""

    def __init__(self, channel: grpc.Channel) -> None:
        self._stub = services.CacheServiceStub(channel)

    def _options(self, number: int) -> dict[str, Any]:
        metadata = [("warmcache-slot", str(number))]
        return {"metadata": metadata, "timeout": TIMEOUT_SECONDS}

    def get(self, key: str) -> bytes | None:
        """Raises KeyError on a miss."""
        reply = self._stub.Get(pb.GetRequest(key=key), **self._options(slot(key)))
        if not reply.found:
            raise KeyError(key)
        return value_of(reply)

    def put(self, key: str, value: bytes | None, ttl: timedelta | None = None) -> None:
        self._stub.Put(put_request(key, value, ttl), **self._options(slot(key)))

    def remove(self, key: str) -> bool:
        reply = self._stub.Remove(pb.RemoveRequest(key=key), **self._options(slot(key)))
        return bool(reply.removed)

    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | None]:
        """The keys that were found. One BatchGet for each slot, side by side."""
        send = self._stub.BatchGet.future
        calls = [
            (batch, send(pb.BatchGetRequest(keys=batch), **self._options(number)))
            for number, batch in by_slot(keys)
        ]
        return {
            key: value_of(reply)
            for batch, call in calls
            for key, reply in zip(batch, call.result().results, strict=True)
            if reply.found
        }

    def put_many(self, entries: Mapping[str, bytes | None], ttl: timedelta | None = None) -> None:
        """One Pipeline for each slot."""
        for number, batch in by_slot(entries):
            puts = (pb.PipelineRequest(put=put_request(key, entries[key], ttl)) for key in batch)
            for reply in self._stub.Pipeline(puts, **self._options(number)):
                if reply.HasField("error"):
                    raise ValueError(reply.error.message)


def connect(address: str) -> grpc.Channel:
    # gRPC's default of 4 MiB is less than the largest value.
    return grpc.insecure_channel(address, [("grpc.max_receive_message_length", 64 << 20)])
