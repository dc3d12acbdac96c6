"""A span for each call. It needs the `opentelemetry` extra.

>>> from warmcache.opentelemetry import Spans
>>> cache = warmcache.Client("127.0.0.1:50051", on_call=Spans())
"""

import time

from opentelemetry import trace

from ._types import CallReport

__all__ = ["Spans"]


class Spans:
    """An `on_call` hook. Each span is a child of the one that was current at the call."""

    def __init__(self, tracer_provider: trace.TracerProvider | None = None) -> None:
        self._tracer = trace.get_tracer("warmcache", tracer_provider=tracer_provider)

    def __reduce__(self) -> tuple[type["Spans"], tuple[()]]:
        """In another process it uses that process's global provider."""
        return type(self), ()

    def __call__(self, call: CallReport) -> None:
        ended = time.time_ns()
        attributes: dict[str, str | int | float | None] = {
            "db.system.name": "warmcache",
            "db.namespace": call.cache,
            "db.operation.name": call.operation,
            "server.address": call.address,
            "error.type": None if call.error is None else type(call.error).__name__,
            "warmcache.key": call.key,
            "warmcache.hits": call.hits,
            "warmcache.misses": call.misses,
            "warmcache.load_duration": call.load_duration,
        }
        span = self._tracer.start_span(
            call.operation,
            kind=trace.SpanKind.CLIENT,
            attributes={name: value for name, value in attributes.items() if value is not None},
            start_time=ended - round(call.duration * 1e9),
        )
        if call.error is not None:
            span.set_status(trace.StatusCode.ERROR)
        span.end(ended)
