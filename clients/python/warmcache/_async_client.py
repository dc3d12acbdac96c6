"""The client for asyncio."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Literal, Self, TypeVar, Unpack, overload

from . import _asyncio, _convert, _loading, _native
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


class AsyncWatch:
    """An iterator of removals. It raises once its stream has ended, and is not reopened."""

    def __init__(self, watch: _native.Watch) -> None:
        self._watch = watch

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Removal | Missed:
        if (event := await _asyncio.run(self._watch.next())) is None:
            raise StopAsyncIteration
        return _convert.event(*event)

    def close(self) -> None:
        """Ends the iteration, even in another task."""
        self._watch.close()


class AsyncClient(BaseClient):
    """As Client, for asyncio. One may be shared between tasks, and between loops.

    A write whose task is cancelled may or may not be applied.
    """

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    async def get(self, key: str, *, extend_ttl: Time | None = None) -> bytes | None:
        """As Client.get."""
        return await self._run(self._connection.get(key, extend_ttl))

    async def get_entry(self, key: str, *, extend_ttl: Time | None = None) -> Entry | None:
        """As Client.get_entry."""
        return _convert.entry(await self._run(self._connection.get_entry(key, extend_ttl)))

    async def get_json(
        self, key: str, default: Any = None, *, extend_ttl: Time | None = None
    ) -> Any:
        """As Client.get_json."""
        found = await self._run(self._connection.get_entry(key, extend_ttl))
        return default if found is None else _convert.from_json(key, found[0])

    async def peek(self, key: str) -> Entry | None:
        """As Client.peek."""
        return _convert.entry(await self._run(self._connection.peek(key)))

    async def contains(self, key: str) -> bool:
        """As Client.contains."""
        return await self._run(self._connection.contains(key))

    async def put(self, key: str, value: Value, **options: Unpack[PutOptions]) -> bool:
        """As Client.put."""
        return await self._run(self._connection.put(key, value, options))

    async def put_json(self, key: str, value: object, **options: Unpack[PutOptions]) -> bool:
        """As Client.put_json."""
        return await self._run(self._connection.put(key, _convert.to_json(value), options))

    async def swap(self, key: str, value: Value, **options: Unpack[PutOptions]) -> PutOutcome:
        """As Client.swap."""
        stored, previous = await self._run(self._connection.swap(key, value, options))
        return PutOutcome(stored, _convert.entry(previous))

    async def remove(self, key: str, **options: Unpack[RemoveOptions]) -> bool:
        """As Client.remove."""
        return await self._run(self._connection.remove(key, options))

    async def set_ttl(self, key: str, ttl: Ttl | None) -> bool:
        """As Client.set_ttl."""
        return await self._run(self._connection.set_ttl(key, ttl))

    @overload
    async def increment(
        self,
        key: str,
        delta: int = 1,
        *,
        ttl: Ttl | None = None,
        if_present: Literal[False] = False,
    ) -> int: ...

    @overload
    async def increment(
        self, key: str, delta: int = 1, *, ttl: Ttl | None = None, if_present: bool
    ) -> int | None: ...

    async def increment(
        self, key: str, delta: int = 1, *, ttl: Ttl | None = None, if_present: bool = False
    ) -> int | None:
        """As Client.increment."""
        return await self._run(self._connection.increment(key, delta, ttl, bool(if_present)))

    async def get_many(self, keys: Iterable[str], *, partial: bool = False) -> list[bytes | None]:
        """As Client.get_many."""
        if partial:
            return [
                None if it is None else it.value
                for it in await self.get_entries(keys, partial=True)
            ]
        return await self._run(self._connection.get_many(_convert.keys(keys)))

    async def get_entries(
        self, keys: Iterable[str], *, partial: bool = False
    ) -> list[Entry | None]:
        """As Client.get_entries."""
        if partial:
            found, error = await self._run(self._connection.get_partial(_convert.keys(keys)))
            self._warnings.not_read(error)
        else:
            found = await self._run(self._connection.get_entries(_convert.keys(keys)))
        return [_convert.entry(entry) for entry in found]

    async def put_many(self, entries: Entries, **options: Unpack[PutOptions]) -> list[bool]:
        """As Client.put_many."""
        return await self._run(self._connection.put_many(*_convert.puts(entries, options)))

    async def remove_many(self, keys: Iterable[str]) -> int:
        """As Client.remove_many."""
        return await self._run(self._connection.remove_many(_convert.keys(keys)))

    async def remove_many_found(self, keys: Iterable[str]) -> list[str]:
        """As Client.remove_many_found."""
        return await self._run(self._connection.remove_many_found(_convert.keys(keys)))

    async def invalidate_tags(self, tags: Iterable[str]) -> None:
        """As Client.invalidate_tags."""
        await self._run(self._connection.invalidate_tags(tags))

    async def clear(self, prefix: str = "") -> int:
        """As Client.clear."""
        return await self._run(self._connection.clear(prefix))

    async def keys(self, prefix: str = "") -> list[str]:
        """As Client.keys."""
        return await self._run(self._connection.keys(prefix))

    async def stats(self) -> Stats:
        """As Client.stats."""
        return Stats(*await self._run(self._connection.stats()))

    async def get_or_load(
        self, key: str, loader: Callable[[], Awaitable[Value]], **options: Unpack[LoadOptions]
    ) -> bytes | None:
        """As Client.get_or_load."""
        return await self._load(key, loader, _native.as_bytes, options)

    async def get_or_load_json(
        self, key: str, loader: Callable[[], Awaitable[object]], **options: Unpack[LoadOptions]
    ) -> Any:
        """As Client.get_or_load_json."""
        return _convert.from_json(key, await self._load(key, loader, _convert.to_json, options))

    async def watch(self, prefix: str = "", *, include_values: bool = False) -> AsyncWatch:
        """Follows the removals under `prefix` from now on. In a sharded tier, watch each node."""
        return AsyncWatch(await self._run(self._connection.watch(prefix, include_values)))

    async def _load(
        self,
        key: str,
        loader: Callable[[], Awaitable[T]],
        encode: Callable[[T], bytes | None],
        options: LoadOptions,
    ) -> bytes | None:
        _convert.check_loader(loader)
        tags, find_tags = _convert.load_tags(options)
        may_wait = not _loading.is_inside(self._address, self._cache, key)
        value, fill = await self._run(self._connection.look_up(key, options, may_wait))
        if fill is None:
            return value
        try:
            fill.set_tags(tags)
            try:
                with _loading.inside(self._address, self._cache, key):
                    value = encode(loaded := await _convert.load_async(loader))
            except Exception as error:
                if (cached := await self._run(fill.fail(error))) is None:
                    raise
                self._warnings.refresh_failed(error)
                return cached[0]
            if find_tags is not None:
                fill.set_tags(_native.as_tags(find_tags(loaded)))
            self._warnings.not_cached(await self._run(fill.store(value)) or fill.error)
            return value
        finally:
            fill.close()

    def _run(self, call: "_native.Call[T]") -> Awaitable[T]:
        # Not async itself, since one more coroutine would slow every call.
        return _asyncio.run(call) if self._on_call is None else self._run_and_report(call)

    async def _run_and_report(self, call: "_native.Call[T]") -> T:
        try:
            return await _asyncio.run(call)
        finally:
            self._report(call)
