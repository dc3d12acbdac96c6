"""The backend for Flask-Caching and cachelib.

app.config.update(CACHE_TYPE="warmcache.flask.WarmCache", CACHE_WARMCACHE_ADDR="127.0.0.1:50051")
"""

from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

from . import _backends
from ._types import NEVER, Ttl

# Flask-Caching calls `factory` only on a subclass of its own, and cachelib works without it.
if TYPE_CHECKING or find_spec("flask_caching") is None:
    from cachelib import BaseCache
else:
    from flask_caching.backends.base import BaseCache

__all__ = ["WarmCache"]


class WarmCache(BaseCache):
    """Beyond cachelib's own calls, those that store a value take `tags`, for invalidate_tags."""

    serializer: _backends.Serializer = _backends.Pickle()

    def __init__(
        self,
        addr: str = _backends.DEFAULT_ADDRESS,
        default_timeout: int | timedelta = 300,
        key_prefix: str | Callable[[], str] | None = None,
        ignore_delete_many_errors: bool = True,
        *,
        serializer: Any = None,
        miss_on_error: bool = False,
        **settings: Any,
    ) -> None:
        """Connects at the first call.

        Args:
            addr: The server's address.
            default_timeout: How long a value lives unless a call says otherwise. 0 is for ever.
            key_prefix: Keeps these keys apart from those of any other prefix.
            ignore_delete_many_errors: Has no effect. A delete that fails always raises.
            serializer: What has `dumps` and `loads`, or its dotted name. The default is pickle.
            miss_on_error: While the cache is down, reads miss, and `set` and `add` return False.
            settings: Client's settings.
        """
        super().__init__(default_timeout)
        self.ignore_delete_many_errors, self.key_prefix = ignore_delete_many_errors, key_prefix
        if serializer is not None:
            self.serializer = _backends.to_serializer(serializer)
        self._outages = _backends.Outages(miss_on_error)
        self.client = _backends.make_client(addr, settings)

    @classmethod
    def factory(
        cls, app: object, config: Mapping[str, Any], args: list[Any], kwargs: dict[str, Any]
    ) -> Self:
        """For Flask-Caching, which passes CACHE_OPTIONS as `kwargs`."""
        settings: dict[str, Any] = {"key_prefix": config.get("CACHE_KEY_PREFIX")}
        if "CACHE_WARMCACHE_ADDR" in config:
            settings["addr"] = config["CACHE_WARMCACHE_ADDR"]
        return cls(*args, **(settings | kwargs))

    def get(self, key: str) -> Any:
        data = None
        with self._outages.as_miss:
            data = self.client.get(self._key(key))
        return _backends.decode(self.serializer, data)

    def get_many(self, *keys: str) -> list[Any]:
        found = self.client.get_many(map(self._key, keys), partial=self._outages.are_spared)
        return [_backends.decode(self.serializer, data) for data in found]

    def has(self, key: str) -> bool:
        with self._outages.as_miss:
            return self.client.contains(self._key(key))
        return False

    def set(
        self,
        key: str,
        value: Any,
        timeout: int | timedelta | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> bool:
        data = _backends.encode(self.serializer, value)
        if (ttl := self._ttl(timeout)) is None:
            self.delete(key)
            return True
        with self._outages.as_unwritten:
            return self.client.put(self._key(key), data, ttl=ttl, tags=tags)
        return False

    def add(
        self,
        key: str,
        value: Any,
        timeout: int | timedelta | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> bool:
        data = _backends.encode(self.serializer, value)
        with self._outages.as_miss:
            if (ttl := self._ttl(timeout)) is None:
                return not self.client.contains(self._key(key))
            return self.client.put(self._key(key), data, ttl=ttl, tags=tags, if_absent=True)
        return False

    def set_many(
        self,
        mapping: dict[str, Any],
        timeout: int | timedelta | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> list[Any]:
        """Always raises if it fails, since that is how `delete_memoized` invalidates."""
        entries = {self._key(k): _backends.encode(self.serializer, v) for k, v in mapping.items()}
        if (ttl := self._ttl(timeout)) is None:
            self.client.remove_many(entries)
        else:
            self.client.put_many(entries, ttl=ttl, tags=tags)
        return list(mapping)

    def inc(self, key: str, delta: int = 1) -> int | None:
        """Atomic. A new counter lives for the default timeout, and an old one keeps its expiry."""
        with self._outages.as_unwritten, _backends.counting(key):
            return self.client.increment(self._key(key), delta, ttl=self._ttl(None))
        return None

    def dec(self, key: str, delta: int = 1) -> int | None:
        return self.inc(key, -delta)

    def delete(self, key: str) -> bool:
        return self.client.remove(self._key(key))

    def delete_many(self, *keys: str) -> list[Any]:
        self.client.remove_many(map(self._key, keys))
        # cachelib counts a key that was not there as deleted.
        return list(keys)

    def invalidate_tags(self, tags: Iterable[str]) -> None:
        """Removes every entry that has any of the tags, whatever its prefix."""
        self.client.invalidate_tags(tags)

    def clear(self) -> bool:
        """Removes the keys of this prefix."""
        _backends.patient(self.client).clear(self._key(""))
        return True

    def _key(self, key: object) -> str:
        prefix = self.key_prefix() if callable(self.key_prefix) else self.key_prefix
        # With no prefix at all, a clear would take the keys of a Django site that has none.
        return f"{_backends.namespace((prefix or 'cachelib').removesuffix(':'))}{key}"

    def _ttl(self, timeout: int | timedelta | None) -> Ttl | None:
        """None for a value that is to expire at once."""
        seconds = self._normalize_timeout(timeout)
        return NEVER if seconds == 0 else seconds if seconds > 0 else None
