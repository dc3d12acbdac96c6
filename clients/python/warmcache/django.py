"""Django's cache backend.

CACHES = {"default": {"BACKEND": "warmcache.django.WarmCache", "LOCATION": "127.0.0.1:50051"}}
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache, default_key_func
from django.core.exceptions import ImproperlyConfigured

from . import _backends
from ._async_client import AsyncClient
from ._types import NEVER, LoadOptions, Ttl

__all__ = ["WarmCache"]

_Tags: TypeAlias = Iterable[str] | Callable[[Any], Iterable[str]] | None

_MISSING = object()


class _Shared:
    """Django makes a backend for each thread, greenlet and async request. They share this."""

    def __init__(self, address: str, options: Mapping[str, Any]) -> None:
        self.serializer = _backends.to_serializer(options.get("serializer") or _backends.Pickle)
        self.outages = _backends.Outages(options.get("miss_on_error", False))
        self.client = _backends.make_client(address, options)
        self.async_client = self.client._copy_as(AsyncClient)
        # The key of each aget_or_set that is running. A list's append and remove need no lock.
        self.async_loads: list[str] = []


# A list, since options need not be hashable.
_all_shared: list[tuple[str, dict[str, Any], _Shared]] = []


def _shared(address: str, options: Mapping[str, Any]) -> _Shared:
    for known_address, known_options, shared in _all_shared:
        if known_address == address and known_options == options:
            return shared
    try:
        _all_shared.append((address, dict(options), _Shared(address, options)))
    except (TypeError, ValueError) as error:
        raise ImproperlyConfigured(f"warmcache: {error}") from error
    # If two threads have each made one, both use the first.
    return _shared(address, options)


class _Load:
    """The `default` of one get_or_set, as a loader."""

    def __init__(self, default: Any, tags: _Tags, encode: Callable[[Any], bytes]) -> None:
        self._default, self._tags, self._encode = default, tags, encode
        self._value: Any = None

    def options(self, ttl: Ttl) -> LoadOptions:
        tags = self._tags
        return {"ttl": ttl, "tags": (lambda _: tags(self._value)) if callable(tags) else tags}

    def make(self) -> Any:
        self._value = self._default() if callable(self._default) else self._default
        return self._value

    async def amake(self) -> Any:
        if inspect.iscoroutine(self.make()):
            self._value = await self._value
        return self._value

    def run(self) -> bytes:
        return self._encode(self.make())

    async def arun(self) -> bytes:
        return await sync_to_async(self._encode)(await self.amake())


class WarmCache(BaseCache):
    """LOCATION is the address. OPTIONS holds Client's settings, `serializer` and `miss_on_error`.

    Beyond Django's own calls, those that store a value take `tags`, for invalidate_tags.
    Their async forms serialize on a thread, since pickling a QuerySet runs its query.
    """

    def __init__(self, location: str | Iterable[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        address = location if isinstance(location, str) else ",".join(location)
        shared = _shared(address or _backends.DEFAULT_ADDRESS, params.get("OPTIONS", {}))
        self.client, self.async_client = shared.client, shared.async_client
        self._serializer, self._outages = shared.serializer, shared.outages
        self._async_loads = shared.async_loads

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        key, data = self._key(key, version), None
        with self._outages.as_miss:
            data = self.client.get(key)
        return self._decode(data, default)

    async def aget(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        key, data = self._key(key, version), None
        with self._outages.as_miss:
            data = await self.async_client.get(key)
        return self._decode(data, default)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        given = {self._key(key, version): key for key in keys}
        found = self.client.get_many(given, partial=self._outages.are_spared)
        return self._decode_hits(given.values(), found)

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        given = {self._key(key, version): key for key in keys}
        found = await self.async_client.get_many(given, partial=self._outages.are_spared)
        return self._decode_hits(given.values(), found)

    def has_key(self, key: Any, version: int | None = None) -> bool:
        with self._outages.as_miss:
            return self.client.contains(self._key(key, version))
        return False

    async def ahas_key(self, key: Any, version: int | None = None) -> bool:
        with self._outages.as_miss:
            return await self.async_client.contains(self._key(key, version))
        return False

    def set(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> None:
        key, data = self._key(key, version), self._encode(value)
        if (ttl := self._ttl(timeout)) is None:
            self.client.remove(key)
            return
        with self._outages.as_unwritten:
            self.client.put(key, data, ttl=ttl, tags=tags)

    async def aset(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> None:
        await sync_to_async(self.set)(key, value, timeout, version, tags=tags)

    def set_many(
        self,
        data: Mapping[Any, Any],
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> list[Any]:
        entries = {self._key(key, version): self._encode(value) for key, value in data.items()}
        if (ttl := self._ttl(timeout)) is None:
            self.client.remove_many(entries)
            return []
        with self._outages.as_unwritten:
            self.client.put_many(entries, ttl=ttl, tags=tags)
            return []
        return list(data)

    async def aset_many(
        self,
        data: Mapping[Any, Any],
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> list[Any]:
        return await sync_to_async(self.set_many)(data, timeout, version, tags=tags)

    def add(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> bool:
        key, data = self._key(key, version), self._encode(value)
        with self._outages.as_miss:
            if (ttl := self._ttl(timeout)) is None:
                return not self.client.contains(key)
            return self.client.put(key, data, ttl=ttl, tags=tags, if_absent=True)
        return False

    async def aadd(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> bool:
        return await sync_to_async(self.add)(key, value, timeout, version, tags=tags)

    def get_or_set(
        self,
        key: Any,
        default: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: _Tags = None,
    ) -> Any:
        """Of all the workers that miss a key, one calls `default`, and the others get its value.

        `tags` can be a function of that value.
        """
        load = _Load(default, tags, self._encode)
        if (ttl := self._ttl(timeout)) is None:
            value = self.get(key, _MISSING, version)
        else:
            key, options = self._key(key, version), load.options(ttl)
            if key in self._async_loads:
                # That load may need this very thread, if it is sync_to_async's.
                options["wait"] = 0
            value = self._decode(self.client.get_or_load(key, load.run, **options), _MISSING)
        return load.make() if value is _MISSING else value

    async def aget_or_set(
        self,
        key: Any,
        default: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: _Tags = None,
    ) -> Any:
        """As get_or_set. `default` can also be an async function."""
        load = _Load(default, tags, self._encode)
        if (ttl := self._ttl(timeout)) is None:
            value = await self.aget(key, _MISSING, version)
        else:
            key = self._key(key, version)
            self._async_loads.append(key)
            try:
                data = await self.async_client.get_or_load(key, load.arun, **load.options(ttl))
            finally:
                self._async_loads.remove(key)
            value = self._decode(data, _MISSING)
        return await load.amake() if value is _MISSING else value

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        if (ttl := self._ttl(timeout)) is None:
            return self.delete(key, version)
        with self._outages.as_unwritten:
            return self.client.set_ttl(self._key(key, version), ttl)
        return False

    async def atouch(
        self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        if (ttl := self._ttl(timeout)) is None:
            return await self.adelete(key, version)
        with self._outages.as_unwritten:
            return await self.async_client.set_ttl(self._key(key, version), ttl)
        return False

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        value = None
        with self._outages.as_unwritten, _backends.counting(key):
            value = self.client.increment(self._key(key, version), delta, if_present=True)
        return _found(key, value)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        stored_key, value = self._key(key, version), None
        with self._outages.as_unwritten, _backends.counting(key):
            value = await self.async_client.increment(stored_key, delta, if_present=True)
        return _found(key, value)

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self.client.remove(self._key(key, version))

    async def adelete(self, key: Any, version: int | None = None) -> bool:
        return await self.async_client.remove(self._key(key, version))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self.client.remove_many(self._key(key, version) for key in keys)

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        await self.async_client.remove_many(self._key(key, version) for key in keys)

    def invalidate_tags(self, tags: Iterable[str]) -> None:
        """Removes every entry that has any of the tags, whatever its prefix or version."""
        self.client.invalidate_tags(tags)

    async def ainvalidate_tags(self, tags: Iterable[str]) -> None:
        """As invalidate_tags."""
        await self.async_client.invalidate_tags(tags)

    def clear(self) -> None:
        """Removes the keys of this KEY_PREFIX, in all versions."""
        _backends.patient(self.client).clear(self._namespace())

    async def aclear(self) -> None:
        await _backends.patient(self.async_client).clear(self._namespace())

    def _namespace(self) -> str:
        return _backends.namespace(str(self.key_prefix))

    def _key(self, key: Any, version: int | None) -> str:
        made = self.make_and_validate_key(key, version)
        if self.key_func is default_key_func:
            made = made.removeprefix(f"{self.key_prefix}:")
        return self._namespace() + made

    def _ttl(self, timeout: Any) -> Ttl | None:
        """None for a value that is to expire at once."""
        seconds = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        if seconds is None:
            return NEVER
        # As with Django's Redis backend, text from the environment will do.
        seconds = float(seconds)
        return seconds if seconds > 0 else None

    def _encode(self, value: Any) -> bytes:
        return _backends.encode(self._serializer, value)

    def _decode(self, data: bytes | None, default: Any) -> Any:
        return _backends.decode(self._serializer, data, default)

    def _decode_hits(self, keys: Iterable[Any], found: list[bytes | None]) -> dict[Any, Any]:
        pairs = zip(keys, found, strict=True)
        return {key: self._decode(data, None) for key, data in pairs if data is not None}


def _found(key: Any, value: int | None) -> int:
    if value is None:
        raise ValueError(f"Key '{key}' not found.")
    return value
