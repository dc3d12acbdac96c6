"""Between the callers' types and the native module's."""

import inspect
import json
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, TypeVar

from . import _native
from ._types import Cause, Entries, Entry, LoadOptions, Missed, PutOptions, Removal, Value

T = TypeVar("T")


def entry(found: tuple[bytes | None, float | None] | None) -> Entry | None:
    return None if found is None else Entry(*found)


def event(removal: tuple[str, Cause, bytes | None] | None, missed: int) -> Removal | Missed:
    return Missed(missed) if removal is None else Removal(*removal)


def keys(given: Iterable[str]) -> list[str]:
    if isinstance(given, str):
        raise TypeError("keys must be a list or another iterable of str, not one str")
    return list(given)


def puts(
    given: Entries, options: PutOptions
) -> tuple[list[tuple[str, Value, PutOptions | None]], PutOptions]:
    """Each entry with all of its options, if it has any of its own; and those of the others."""
    if (tags := options.get("tags")) is not None:
        # An iterator could be read only once.
        options = {**options, "tags": _native.as_tags(tags)}
    each: list[tuple[str, Value, PutOptions | None]] = []
    for item in given.items() if isinstance(given, Mapping) else given:
        if isinstance(item, tuple) and len(item) == 2:
            each.append((item[0], item[1], None))
        elif isinstance(item, tuple) and len(item) == 3 and isinstance(item[2], dict):
            each.append((item[0], item[1], combined(options, item[2])))
        else:
            raise TypeError('an entry must be (key, value), or such as (key, value, {"ttl": 60})')
    return each, options


def combined(shared: PutOptions, own: PutOptions) -> PutOptions:
    """An entry gets both lists of tags, so that invalidating the shared ones misses none."""
    options: PutOptions = {**shared, **own}
    if options.get("ttl") is None:
        options["ttl"] = shared.get("ttl")
    given = [it for it in [shared.get("tags"), own.get("tags")] if it is not None]
    options["tags"] = list({tag: None for tags in given for tag in _native.as_tags(tags)})
    return options


def load_tags(options: LoadOptions) -> tuple[list[str], Callable[[Any], Iterable[str]] | None]:
    """The tags that are known before the load, or else the function that finds them."""
    tags = options.get("tags")
    return ([], tags) if tags is None or callable(tags) else (_native.as_tags(tags), None)


def check_loader(loader: object) -> None:
    """Or the slip would show only at a miss."""
    if not callable(loader):
        raise TypeError(f"the loader must be a function, not {type(loader).__name__}")


def load(loader: Callable[[], T]) -> T:
    if inspect.iscoroutine(value := loader()):
        value.close()
        raise TypeError("the loader is async, so use AsyncClient")
    return value


def load_async(loader: Callable[[], Awaitable[T]]) -> Awaitable[T]:
    if not inspect.isawaitable(value := loader()):
        raise TypeError("the loader must be async; asyncio.to_thread can run one that blocks")
    return value


def to_json(value: object) -> bytes:
    # NaN is not JSON, and other languages could not read it.
    text = json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False)
    # Half of a surrogate pair, as JavaScript stores them, has no UTF-8. This writes JSON's escape.
    return text.encode(errors="backslashreplace")


def from_json(key: str, value: bytes | None) -> Any:
    try:
        return None if value is None else json.loads(value)
    except ValueError as error:
        text, position = getattr(error, "doc", ""), getattr(error, "pos", 0)
        message = f"the cached value of {key!r} is not JSON"
        raise json.JSONDecodeError(message, text, position) from error
