"""The client for threads and greenlets."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, Self, TypeVar, Unpack, overload

from . import _blocking, _convert, _loading, _native
from ._base import BaseClient
from ._types import (
    Entries,
    Entry,
    LoadOptions,
    Missed,
    PutOptions,
    PutOutcome,
    Removal,
    RemoveOptions,
    Stats,
    Time,
    Ttl,
    Value,
)

T = TypeVar("T")


class Watch:
    """An iterator of removals. It raises once its stream has ended, and is not reopened."""

    def __init__(self, watch: _native.Watch) -> None:
        self._watch = watch

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Removal | Missed:
        if (event := _blocking.run(self._watch.next())) is None:
            raise StopIteration
        return _convert.event(*event)

    def close(self) -> None:
        """Ends the iteration, even on another thread."""
        self._watch.close()


class Client(BaseClient):
    """A connection to a server, or to the proxy before a sharded tier.

    Share one between all threads and greenlets. It goes on working after a fork. When the
    connection breaks, a call waits for it to come back until its deadline. Once a node has been
    down for longer than that, the call fails at once.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def get(self, key: str, *, extend_ttl: Time | None = None) -> bytes | None:
        """Reads a key. None is a miss or a stored null; get_entry tells them apart.

        With `extend_ttl`, a hit has at least that long to live afterwards.
        """
        return self._run(self._connection.get(key, extend_ttl))

    def get_entry(self, key: str, *, extend_ttl: Time | None = None) -> Entry | None:
        """As get, with the time that is left. None is a miss."""
        return _convert.entry(self._run(self._connection.get_entry(key, extend_ttl)))

    def get_json(self, key: str, default: Any = None, *, extend_ttl: Time | None = None) -> Any:
        """Reads a value as JSON, or returns `default` on a miss."""
        found = self._run(self._connection.get_entry(key, extend_ttl))
        return default if found is None else _convert.from_json(key, found[0])

    def peek(self, key: str) -> Entry | None:
        """As get_entry, without promoting the key or counting a hit or a miss."""
        return _convert.entry(self._run(self._connection.peek(key)))

    def contains(self, key: str) -> bool:
        """Whether a key is present, without promoting it or counting."""
        return self._run(self._connection.contains(key))

    def put(self, key: str, value: Value, **options: Unpack[PutOptions]) -> bool:
        """Stores a value. Returns False if a condition was not met."""
        return self._run(self._connection.put(key, value, options))

    def put_json(self, key: str, value: object, **options: Unpack[PutOptions]) -> bool:
        """As put, with the value as JSON."""
        return self._run(self._connection.put(key, _convert.to_json(value), options))

    def swap(self, key: str, value: Value, **options: Unpack[PutOptions]) -> PutOutcome:
        """As put, and returns what the key held."""
        stored, previous = self._run(self._connection.swap(key, value, options))
        return PutOutcome(stored, _convert.entry(previous))

    def remove(self, key: str, **options: Unpack[RemoveOptions]) -> bool:
        """Removes a key, and returns whether it did."""
        return self._run(self._connection.remove(key, options))

    def set_ttl(self, key: str, ttl: Ttl | None) -> bool:
        """Makes a key expire `ttl` from now, or never for None. Returns whether it was there."""
        return self._run(self._connection.set_ttl(key, ttl))

    @overload
    def increment(
        self,
        key: str,
        delta: int = 1,
        *,
        ttl: Ttl | None = None,
        if_present: Literal[False] = False,
    ) -> int: ...

    @overload
    def increment(
        self, key: str, delta: int = 1, *, ttl: Ttl | None = None, if_present: bool
    ) -> int | None: ...

    def increment(
        self, key: str, delta: int = 1, *, ttl: Ttl | None = None, if_present: bool = False
    ) -> int | None:
        """Adds to a 64-bit counter, and returns its new value.

        An absent key starts from 0 and lives for `ttl`; or with `if_present`, it stays absent and
        None is returned. A present one keeps its expiry and its tags.
        """
        return self._run(self._connection.increment(key, delta, ttl, bool(if_present)))

    def get_many(self, keys: Iterable[str], *, partial: bool = False) -> list[bytes | None]:
        """As get for each key, in the same order.

        With `partial`, a key whose node is down or overloaded is a miss, and a warning is logged.
        """
        if partial:
            return [None if it is None else it.value for it in self.get_entries(keys, partial=True)]
        return self._run(self._connection.get_many(_convert.keys(keys)))

    def get_entries(self, keys: Iterable[str], *, partial: bool = False) -> list[Entry | None]:
        """As get_many, with an Entry for each hit."""
        if partial:
            found, error = self._run(self._connection.get_partial(_convert.keys(keys)))
            self._warnings.not_read(error)
        else:
            found = self._run(self._connection.get_entries(_convert.keys(keys)))
        return [_convert.entry(entry) for entry in found]

    def put_many(self, entries: Entries, **options: Unpack[PutOptions]) -> list[bool]:
        """As put for each entry. After an error, some of a large or sharded batch may be stored.

        An entry can have options of its own, which come before these: (key, value, {"ttl": 60}).
        Its tags are added to these.
        """
        return self._run(self._connection.put_many(*_convert.puts(entries, options)))

    def remove_many(self, keys: Iterable[str]) -> int:
        """Removes the keys, and returns how many were there."""
        return self._run(self._connection.remove_many(_convert.keys(keys)))

    def remove_many_found(self, keys: Iterable[str]) -> list[str]:
        """Removes the keys, and returns those that were there, in order."""
        return self._run(self._connection.remove_many_found(_convert.keys(keys)))

    def invalidate_tags(self, tags: Iterable[str]) -> None:
        """Removes every entry that has any of the tags. No load that has begun stores one.

        In a sharded tier it goes to every slot. After an error, it is safe to call it again.
        """
        self._run(self._connection.invalidate_tags(tags))

    def clear(self, prefix: str = "") -> int:
        """Removes the entries whose keys begin with `prefix`, and returns how many.

        Like keys and stats, it works on one node, with the cache's own token or an admin's.
        """
        return self._run(self._connection.clear(prefix))

    def keys(self, prefix: str = "") -> list[str]:
        """The keys that begin with `prefix`, most recently used first. It reads every key."""
        return self._run(self._connection.keys(prefix))

    def stats(self) -> Stats:
        """The server's figures for the cache. counters has this client's own."""
        return Stats(*self._run(self._connection.stats()))

    def get_or_load(
        self, key: str, loader: Callable[[], Value], **options: Unpack[LoadOptions]
    ) -> bytes | None:
        """Returns the key's value, and calls `loader` if it is missing.

        Of all the callers that miss it, in any process, one loads and the others wait for that
        value. It is not stored if the key was put or removed during the load, or one of its tags
        was invalidated. If the cache is unreachable, `loader` runs and a warning is logged. If
        `loader` fails in a refresh, the value that is still cached is returned.
        """
        return self._load(key, loader, _native.as_bytes, options)

    def get_or_load_json(
        self, key: str, loader: Callable[[], object], **options: Unpack[LoadOptions]
    ) -> Any:
        """As get_or_load, with the value as JSON."""
        return _convert.from_json(key, self._load(key, loader, _convert.to_json, options))

    def watch(self, prefix: str = "", *, include_values: bool = False) -> Watch:
        """Follows the removals under `prefix` from now on. In a sharded tier, watch each node."""
        return Watch(self._run(self._connection.watch(prefix, include_values)))

    def _load(
        self,
        key: str,
        loader: Callable[[], T],
        encode: Callable[[T], bytes | None],
        options: LoadOptions,
    ) -> bytes | None:
        _convert.check_loader(loader)
        tags, find_tags = _convert.load_tags(options)
        may_wait = not _loading.is_inside(self._address, self._cache, key)
        value, fill = self._run(self._connection.look_up(key, options, may_wait))
        if fill is None:
            return value
        try:
            fill.set_tags(tags)
            try:
                with _loading.inside(self._address, self._cache, key):
                    value = encode(loaded := _convert.load(loader))
            except Exception as error:
                if (cached := self._run(fill.fail(error))) is None:
                    raise
                self._warnings.refresh_failed(error)
                return cached[0]
            if find_tags is not None:
                fill.set_tags(_native.as_tags(find_tags(loaded)))
            self._warnings.not_cached(self._run(fill.store(value)) or fill.error)
            return value
        finally:
            fill.close()

    def _run(self, call: "_native.Call[T]") -> T:
        try:
            return _blocking.run(call)
        finally:
            if self._on_call is not None:
                self._report(call)
