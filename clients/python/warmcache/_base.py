"""What the two clients share: their settings, their hook and their log."""

import copy
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar

from . import _native
from ._errors import ConfigError
from ._types import CallReport, Counters, Time

Pem: TypeAlias = bytes | str | os.PathLike[str]
AnyClient = TypeVar("AnyClient", bound="BaseClient")

log = logging.getLogger("warmcache")


def read_pem(name: str, given: Pem) -> bytes:
    if isinstance(given, bytes):
        return given
    if isinstance(given, str) and "-----BEGIN" in given:
        return given.encode()
    try:
        return Path(given).read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {name}: {error}") from error


class BaseClient:
    # For a pickle from an earlier release.
    _cache = "default"

    def __init__(
        self,
        addr: str = "127.0.0.1:50051",
        *,
        cache: str | None = None,
        timeout: Time = 5,
        token: str | None = None,
        tls_ca: Pem | None = None,
        tls_cert: Pem | None = None,
        tls_key: Pem | None = None,
        tls_server_name: str | None = None,
        slots: int | None = None,
        on_call: Callable[[CallReport], object] | None = None,
        report_keys: bool = False,
    ) -> None:
        """Connects at the first call, so that a service can start while its cache is down.

        Args:
            addr: `host:port`, `unix:path`, or an `http://` or `https://` URL.
            cache: The named cache that all calls are for. Without it, they are for the default one.
            timeout: The deadline of each call, reconnecting included.
            token: The bearer token to send.
            tls_ca: Certificates to trust instead of the system's: a path, or the PEM itself.
                Any TLS setting, or an `https://` address, turns TLS on.
            tls_cert: A certificate to present, for mutual TLS.
            tls_key: Its private key.
            tls_server_name: The name on the server's certificate, if it is not the one in `addr`.
            slots: For a sharded tier behind a proxy: DEFAULT_SLOTS, unless it uses another number.
            on_call: Told of each call as it ends, on the caller's thread or task.
            report_keys: Show keys to `on_call`. They often hold personal data.
        """
        identity = None
        if tls_cert is not None and tls_key is not None:
            identity = read_pem("tls_cert", tls_cert), read_pem("tls_key", tls_key)
        elif tls_cert is not None or tls_key is not None:
            raise ConfigError("give tls_cert and tls_key together")
        ca = None if tls_ca is None else read_pem("tls_ca", tls_ca)
        if not (on_call is None or callable(on_call)):
            raise TypeError(f"on_call must be a function, not {type(on_call).__name__}")
        self._address, self._timeout, self._on_call = addr, timeout, on_call
        self._cache = "default" if cache is None else cache
        reporting = on_call is not None, report_keys
        self._settings = (addr, token, ca, identity, tls_server_name, slots, *reporting)
        self._open()

    def _open(self) -> None:
        self._connection = _native.Connection(self._timeout, *self._settings, self._cache)
        self._warnings = Warnings()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the settings, with the token and the TLS key. It connects by itself."""
        return {**vars(self), "_connection": None, "_warnings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open()

    def __copy__(self) -> Self:
        return self._copy_as(type(self))

    def _copy_as(self, kind: type[AnyClient]) -> AnyClient:
        """A client of either kind, on the same connection."""
        other = object.__new__(kind)
        vars(other).update(vars(self))
        return other

    def with_timeout(self, timeout: Time) -> Self:
        """A client on the same connection whose calls have another deadline."""
        other = copy.copy(self)
        other._connection, other._timeout = self._connection.with_timeout(timeout), timeout
        return other

    def close(self) -> None:
        """Disconnects once the calls in progress have ended. A later call connects again."""
        self._connection.close()

    def counters(self) -> Counters:
        """Totals of the calls that this client and its with_timeout copies have made."""
        return Counters(*self._connection.counters())

    def _report(self, call: "_native.Call[Any]") -> None:
        if self._on_call is not None and (fields := call.report()) is not None:
            try:
                self._on_call(CallReport(self._address, *fields, self._cache))
            except Exception as error:
                self._warnings.note("on_call failed", repr(error))


class Warnings:
    """Logs the failures that callers are spared, but not for each call."""

    # So that an outage does not flood the log.
    INTERVAL = 60.0

    def __init__(self) -> None:
        self._quiet_until: dict[str, float] = {}

    def note(self, what: str, cause: object) -> None:
        if cause is not None and time.monotonic() >= self._quiet_until.get(what, 0):
            self._quiet_until[what] = time.monotonic() + self.INTERVAL
            log.warning("%s: %s", what, cause)

    def not_cached(self, cause: str | None) -> None:
        self.note("a loaded value was not cached", cause)

    def not_read(self, cause: str | None) -> None:
        self.note("keys that could not be read were taken for misses", cause)

    def refresh_failed(self, cause: Exception) -> None:
        self.note("a refresh failed, so the cached value was returned", repr(cause))
