"""The Python clients' spans, with the real SDK. Usage: python_spans.py ADDR."""

import asyncio
import contextlib
import pickle
import sys

import warmcache
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from warmcache.opentelemetry import Spans

client = pickle.loads(pickle.dumps(warmcache.Client(sys.argv[1], on_call=Spans())))
exporter, provider = InMemorySpanExporter(), TracerProvider()
provider.add_span_processor(SimpleSpanProcessor(exporter))
trace.set_tracer_provider(provider)
awaited = warmcache.AsyncClient(sys.argv[1], on_call=Spans(provider), report_keys=True)

with trace.get_tracer("test").start_as_current_span("request"):
    client.get("secret")
    with contextlib.suppress(warmcache.RejectedError):
        client.put("", "1")
    asyncio.run(awaited.get_or_load("shown", lambda: asyncio.sleep(0.01, "1")))

get, put, load, request = exporter.get_finished_spans()
for span in [get, put, load]:
    assert span.parent.span_id == request.context.span_id
    assert span.kind == trace.SpanKind.CLIENT and span.start_time < span.end_time
assert dict(get.attributes) == {
    "db.system.name": "warmcache",
    "db.namespace": "default",
    "db.operation.name": "get",
    "server.address": sys.argv[1],
    "warmcache.hits": 0,
    "warmcache.misses": 1,
}
assert (put.attributes["error.type"], put.status.is_ok) == ("RejectedError", False)
assert (load.name, load.attributes["warmcache.key"]) == ("get_or_load", "shown")
assert load.attributes["warmcache.load_duration"] >= 0.01
