"""The client for threads."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, Unpack

from . import _convert, _native
from ._base import BaseClient
from ._types import (
    Entry,
    LoadOptions,
    Missed,
    PutOptions,
    PutOutcome,
    Removal,
    RemoveOptions,
    Time,
    Value,
)


class Watch:
    """An iterator of removals. It raises once its stream has ended, and is not reopened."""

    def __init__(self, watch: _native.Watch) -> None:
        self._watch = watch

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Removal | Missed:
        if (event := self._watch.next().wait()) is None:
            raise StopIteration
        return _convert.event(*event)

    def close(self) -> None:
        """Ends the iteration, even on another thread."""
        self._watch.close()


class Client(BaseClient):
    """A connection to a server, or to the proxy before a sharded tier.

    Share one between all threads. It goes on working after a fork. When the connection breaks, a
    call waits for it to come back until its deadline.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def get(self, key: str, *, extend_ttl: Time | None = None) -> bytes | None:
        """Reads a key. None is a miss or a stored null; get_entry tells them apart.

        With `extend_ttl`, a hit has at least that long to live afterwards.
        """
        return self._connection.get(key, extend_ttl).wait()

    def get_entry(self, key: str, *, extend_ttl: Time | None = None) -> Entry | None:
        """As get, with the time that is left. None is a miss."""
        return _convert.entry(self._connection.get_entry(key, extend_ttl).wait())

    def get_json(self, key: str, default: Any = None, *, extend_ttl: Time | None = None) -> Any:
        """Reads a value as JSON, or returns `default` on a miss."""
        found = self._connection.get_entry(key, extend_ttl).wait()
        return default if found is None else _convert.from_json(key, found[0])

    def peek(self, key: str) -> Entry | None:
        """As get_entry, without promoting the key or counting a hit or a miss."""
        return _convert.entry(self._connection.peek(key).wait())

    def contains(self, key: str) -> bool:
        """Whether a key is present, without promoting it or counting."""
        return self._connection.contains(key).wait()

    def put(self, key: str, value: Value, **options: Unpack[PutOptions]) -> bool:
        """Stores a value. Returns False if a condition was not met."""
        return self._connection.put(key, value, options).wait()

    def put_json(self, key: str, value: object, **options: Unpack[PutOptions]) -> bool:
        """As put, with the value as JSON."""
        return self._connection.put(key, _convert.to_json(value), options).wait()

    def swap(self, key: str, value: Value, **options: Unpack[PutOptions]) -> PutOutcome:
        """As put, and returns what the key held."""
        stored, previous = self._connection.swap(key, value, options).wait()
        return PutOutcome(stored, _convert.entry(previous))

    def remove(self, key: str, **options: Unpack[RemoveOptions]) -> bool:
        """Removes a key, and returns whether it did."""
        return self._connection.remove(key, options).wait()

    def set_ttl(self, key: str, ttl: Time | None) -> bool:
        """Makes a key expire `ttl` from now, or never for None. Returns whether it was there."""
        return self._connection.set_ttl(key, ttl).wait()

    def increment(self, key: str, delta: int = 1, *, ttl: Time | None = None) -> int:
        """Adds to a 64-bit counter, and returns its new value.

        An absent key starts from 0 and lives for `ttl`. A present one keeps its expiry.
        """
        return self._connection.increment(key, delta, ttl).wait()

    def get_many(self, keys: Iterable[str]) -> list[bytes | None]:
        """As get for each key, in the same order."""
        return self._connection.get_many(_convert.keys(keys)).wait()

    def get_entries(self, keys: Iterable[str]) -> list[Entry | None]:
        """As get_entry for each key, in the same order."""
        found = self._connection.get_entries(_convert.keys(keys)).wait()
        return [_convert.entry(entry) for entry in found]

    def put_many(
        self,
        entries: Mapping[str, Value] | Iterable[tuple[str, Value]],
        **options: Unpack[PutOptions],
    ) -> list[bool]:
        """As put for each entry. After an error, some of a large or sharded batch may be stored."""
        return self._connection.put_many(_convert.pairs(entries), options).wait()

    def remove_many(self, keys: Iterable[str]) -> int:
        """Removes the keys, and returns how many were there."""
        return self._connection.remove_many(_convert.keys(keys)).wait()

    def get_or_load(
        self, key: str, loader: Callable[[], Value], **options: Unpack[LoadOptions]
    ) -> bytes | None:
        """Returns the key's value, and calls `loader` if it is missing.

        Of all the callers that miss it, in any process, one loads and the others wait for that
        value. It is not stored if the key was put or removed during the load. If the cache is
        unreachable, `loader` runs and a warning is logged. If `loader` fails in a refresh, the
        value that is still cached is returned.
        """
        _convert.check_loader(loader)
        value, fill = self._connection.look_up(key, options).wait()
        if fill is None:
            return value
        try:
            try:
                value = _native.as_bytes(_convert.load(loader))
            except Exception as error:
                if (cached := fill.abandon().wait()) is None:
                    raise
                self._warnings.refresh_failed(error)
                return cached[0]
            self._warnings.not_cached(fill.error or fill.store(value).wait())
            return value
        finally:
            fill.close()

    def get_or_load_json(
        self, key: str, loader: Callable[[], object], **options: Unpack[LoadOptions]
    ) -> Any:
        """As get_or_load, with the value as JSON."""
        _convert.check_loader(loader)
        value = self.get_or_load(key, lambda: _convert.to_json(_convert.load(loader)), **options)
        return _convert.from_json(key, value)

    def watch(self, prefix: str = "", *, include_values: bool = False) -> Watch:
        """Follows the removals under `prefix` from now on. In a sharded tier, watch each node."""
        return Watch(self._connection.watch(prefix, include_values).wait())
