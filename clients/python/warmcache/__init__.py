"""The client for warmcache, a cache that comes back warm.

>>> cache = warmcache.Client("127.0.0.1:50051")
>>> cache.put("greeting", "hello", ttl=300)
True
>>> cache.get("greeting")
b'hello'
"""

from ._async_client import AsyncClient, AsyncWatch
from ._client import Client, Watch
from ._errors import ConfigError, Error, OutcomeUnknownError, RejectedError, UnavailableError
from ._native import DEFAULT_SLOTS, slot
from ._types import (
    NEVER,
    CallReport,
    Counters,
    Entry,
    LoadOptions,
    Missed,
    PutOptions,
    PutOutcome,
    Removal,
    Stats,
    Time,
    Ttl,
    Value,
)

__all__ = [
    "DEFAULT_SLOTS",
    "NEVER",
    "AsyncClient",
    "AsyncWatch",
    "CallReport",
    "Client",
    "ConfigError",
    "Counters",
    "Entry",
    "Error",
    "LoadOptions",
    "Missed",
    "OutcomeUnknownError",
    "PutOptions",
    "PutOutcome",
    "RejectedError",
    "Removal",
    "Stats",
    "Time",
    "Ttl",
    "UnavailableError",
    "Value",
    "Watch",
    "slot",
]
