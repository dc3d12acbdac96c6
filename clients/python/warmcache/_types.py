"""What the calls take and return."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal, TypeAlias, TypedDict

from ._errors import Error

Time: TypeAlias = float | timedelta
"""A number is in seconds."""

Value: TypeAlias = bytes | bytearray | memoryview | str | None
"""Text is stored as UTF-8. None is a null: "known to have no value"."""

Cause: TypeAlias = Literal["evicted", "expired", "removed", "replaced", "cleared"]


class PutOptions(TypedDict, total=False):
    """The keyword arguments of a put. At most one may be a condition."""

    ttl: Time | None
    """How long the entry lives. Without it, the server's default applies."""
    keep_ttl: bool
    """Leave a present key's expiry as it is. `ttl` is then only for an absent key."""
    if_absent: bool
    if_present: bool
    if_equals: bytes | str


class RemoveOptions(TypedDict, total=False):
    if_equals: bytes | str


class LoadOptions(TypedDict, total=False):
    """The keyword arguments of get_or_load."""

    ttl: Time | None
    """How long the loaded value lives. Without it, the server's default applies."""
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
