"""What the calls take and return."""

import enum
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Final, Literal, TypeAlias, TypedDict

from ._errors import Error

Time: TypeAlias = float | timedelta
"""A number is in seconds."""


class Never(enum.Enum):
    NEVER = enum.auto()

    def __repr__(self) -> str:
        return "warmcache.NEVER"


NEVER: Final = Never.NEVER
"""As a TTL: the entry never expires, whatever the cache's default."""

Ttl: TypeAlias = Time | Never

Value: TypeAlias = bytes | bytearray | memoryview | str | None
"""Text is stored as UTF-8. None is a null: "known to have no value"."""

Cause: TypeAlias = Literal["evicted", "expired", "removed", "replaced", "cleared"]


class PutOptions(TypedDict, total=False):
    """The keyword arguments of a put. At most one may be a condition."""

    ttl: Ttl | None
    """How long the entry lives. Without it, the cache's default applies."""
    tags: Iterable[str] | None
    """For invalidate_tags: up to 128, of up to 256 bytes. They replace the key's earlier tags."""
    keep_ttl: bool
    """Leave a present key's expiry as it is. `ttl` is then only for an absent key."""
    if_absent: bool
    if_present: bool
    if_equals: bytes | str


Entries: TypeAlias = (
    Mapping[str, Value] | Iterable[tuple[str, Value] | tuple[str, Value, PutOptions]]
)


class RemoveOptions(TypedDict, total=False):
    if_equals: bytes | str


class LoadOptions(TypedDict, total=False):
    """The keyword arguments of get_or_load."""

    ttl: Ttl | None
    """How long the loaded value lives. Without it, the cache's default applies."""
    tags: Iterable[str] | Callable[[Any], Iterable[str]] | None
    """The value's tags, or a function that finds them in what the loader returned."""
    refresh_before: Time | None
    """Once the entry has less than this left, one caller loads again while the rest still hit."""
    lease: Time | None
    """How long others are held up if this process dies during the load. The default is 10 s."""
    wait: Time | None
    """How long to wait for another's load, before loading without storing. The default is 30 s."""
    share_failure: bool
    """If the load that this call waits for fails in this client, raise its exception too."""


@dataclass(frozen=True, slots=True)
class Entry:
    """A value as the server holds it."""

    value: bytes | None
    """None is a stored null."""
    ttl: float | None
    """The seconds that it has left, if it expires."""


@dataclass(frozen=True, slots=True)
class PutOutcome:
    stored: bool
    previous: Entry | None
    """What the key held, whether or not the condition was met."""


@dataclass(frozen=True, slots=True)
class Removal:
    """A value left the cache."""

    key: str
    cause: Cause
    value: bytes | None
    """None for a null, or unless values were asked for."""


@dataclass(frozen=True, slots=True)
class Missed:
    """This many removals were missed here, because the watch was read too slowly."""

    count: int


@dataclass(frozen=True, slots=True)
class Counters:
    """Totals of a client's calls in this process."""

    calls: int
    """A call on many keys is one."""
    errors: int
    """The calls in which the cache failed, even if the caller was spared the error."""
    hits: int
    misses: int
    loads: int
    """How often a loader ran."""
    time: float
    """The seconds spent in calls, without those of their own loaders."""


@dataclass(frozen=True, slots=True)
class Stats:
    """The server's figures for one cache. The counts start from zero at each start and restore."""

    size: int
    """The entries that it holds."""
    max_capacity: int
    used_bytes: int
    max_bytes: int
    hits: int
    misses: int
    hit_rate: float
    """From 0 to 1."""
    writes: int
    evictions: int
    expirations: int
    default_ttl: float | None
    """In seconds."""


@dataclass(frozen=True, slots=True)
class CallReport:
    """A call that has ended, as `on_call` gets it."""

    address: str
    operation: str
    """Such as "get", "put", "get_many" or "get_or_load"."""
    key: str | None
    """Only with `report_keys`, and for a call on one key."""
    duration: float
    """The seconds that the caller waited."""
    load_duration: float | None
    """The part of those for which its loader ran, if it did."""
    hits: int
    misses: int
    error: Error | None
    """How the cache failed, even if the caller was spared the error."""
    cache: str = "default"
