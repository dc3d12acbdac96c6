"""What the frameworks' backends share: their deadlines, keys and values, and outages."""

import inspect
import pickle
import pkgutil
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Protocol

from ._base import AnyClient, Warnings, log
from ._client import Client
from ._errors import OutcomeUnknownError, RejectedError, UnavailableError

DEFAULT_ADDRESS = "127.0.0.1:50051"
# In seconds. A page waits for these calls.
DEFAULT_TIMEOUT = 0.5
# A clear reads every key of the cache.
CLEAR_TIMEOUT = 10.0

RESOURCE_EXHAUSTED, FAILED_PRECONDITION = 8, 9
COUNTERS = range(-(2**63), 2**63)
# A counter, or with "=" before it, what a serializer wrote that would pass for one.
COUNTER_LIKE = re.compile(rb"(=*)-?[0-9]{1,19}")

CLIENT_OPTIONS = [it for it in inspect.signature(Client).parameters if it != "addr"]
OPTIONS = [*CLIENT_OPTIONS, "serializer", "miss_on_error"]


def make_client(address: str, options: Mapping[str, Any]) -> Client:
    """From those of a backend's options that are the client's."""
    for name in options.keys() - OPTIONS:
        raise TypeError(f"there is no option {name}, only {', '.join(OPTIONS)}")
    settings = {name: options[name] for name in CLIENT_OPTIONS if name in options}
    return Client(address, **{"timeout": DEFAULT_TIMEOUT, **settings})


class Serializer(Protocol):
    def dumps(self, value: Any, /) -> Any: ...
    def loads(self, data: bytes, /) -> Any: ...


class Pickle:
    def dumps(self, value: Any) -> bytes:
        # Not the highest, which a worker on an older Python might not read.
        return pickle.dumps(value, 5)

    def loads(self, data: bytes) -> Any:
        return pickle.loads(data)


def to_serializer(given: Any) -> Serializer:
    """Takes an object or a module with dumps and loads, a class of such objects, or its name."""
    if isinstance(given, str):
        try:
            given = pkgutil.resolve_name(given)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"cannot find the serializer {given!r}: {error}") from error
    serializer: Serializer = given() if isinstance(given, type) else given
    if not all(callable(getattr(serializer, it, None)) for it in ["dumps", "loads"]):
        raise TypeError(f"the serializer must have dumps and loads, and {given!r} does not")
    return serializer


def encode(serializer: Serializer, value: object) -> bytes:
    """An integer becomes a counter, so that the server can add to it."""
    if type(value) is int and value in COUNTERS:
        return b"%d" % value
    written = serializer.dumps(value)
    # Django's RedisSerializer passes integers through.
    if isinstance(written, str | int):
        written = str(written).encode()
    if not isinstance(written, bytes):
        raise TypeError(f"the serializer gave no bytes for a {type(value).__name__}")
    return b"=" + written if COUNTER_LIKE.fullmatch(written) else written


def decode(serializer: Serializer, data: bytes | None, default: Any = None) -> Any:
    if data is None:
        return default
    match = COUNTER_LIKE.fullmatch(data)
    if match and not match[1]:
        return int(data)
    try:
        return serializer.loads(data[1:] if match else data)
    except Exception as error:
        error.add_note("warmcache: if another serializer wrote this value, change the key prefix")
        raise


def namespace(prefix: str) -> str:
    """The start of a prefix's keys. No other prefix's keys have it, so a clear spares them."""
    return prefix.replace("%", "%25").replace(":", "%3A") + ":"


def patient(client: AnyClient) -> AnyClient:
    """The client, with a deadline that is long enough for a clear."""
    own = client._timeout
    seconds = own.total_seconds() if isinstance(own, timedelta) else own
    return client.with_timeout(max(seconds, CLEAR_TIMEOUT))


@contextmanager
def counting(key: object) -> Iterator[None]:
    """Raises what the frameworks' own backends do for a value that is no number."""
    try:
        yield
    except RejectedError as error:
        # A wrong slot has the same code.
        if error.code == FAILED_PRECONDITION and "64-bit integer" in str(error):
            raise TypeError(f"the value of {key!r} is not an integer of 64 bits") from error
        raise


def is_outage(error: BaseException | None) -> bool:
    """As against a mistake, which would not pass by itself."""
    if isinstance(error, RejectedError):
        return error.code == RESOURCE_EXHAUSTED
    return isinstance(error, UnavailableError | OutcomeUnknownError)


class Spared:
    """A `with` block that logs an outage in place of raising it, if `is_on`."""

    def __init__(self, is_on: bool, message: str, warnings: Warnings | None) -> None:
        self._is_on, self._message, self._warnings = is_on, message, warnings

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if error is None or not is_outage(error):
            return False
        if not self._is_on:
            # Django's sessions, for one, hide the error of a read.
            if self._warnings is not None:
                self._warnings.note("a call failed", error)
            return False
        if self._warnings is None:
            log.error("%s: %s", self._message, error)
        else:
            self._warnings.note(self._message, error)
        return True


class Outages:
    """What `miss_on_error` does to each kind of call."""

    def __init__(self, miss_on_error: object) -> None:
        if not isinstance(miss_on_error, bool):
            raise TypeError(f"miss_on_error must be True or False, not {miss_on_error!r}")
        self.are_spared = miss_on_error
        self.as_miss = Spared(miss_on_error, "a failed call was taken for a miss", Warnings())
        # Each is logged, since each may have been meant to replace a value.
        self.as_unwritten = Spared(
            miss_on_error, "a write failed, so its key may keep an old value", None
        )
