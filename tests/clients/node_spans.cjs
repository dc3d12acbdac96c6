// The Node client's spans, with the real SDK. ADDR names a server.

const assert = require("node:assert/strict");
const { SpanKind, SpanStatusCode, context, trace } = require("@opentelemetry/api");
const { AsyncLocalStorageContextManager } = require("@opentelemetry/context-async-hooks");
const sdk = require("@opentelemetry/sdk-trace-base");
const { Client } = require("warmcache");
const { spans } = require("warmcache/opentelemetry");

const exporter = new sdk.InMemorySpanExporter();
const spanProcessors = [new sdk.SimpleSpanProcessor(exporter)];
context.setGlobalContextManager(new AsyncLocalStorageContextManager());
const client = new Client(process.env.ADDR, { onCall: spans() });
trace.setGlobalTracerProvider(new sdk.BasicTracerProvider({ spanProcessors }));

const request = (name, work) =>
  trace.getTracer("test").startActiveSpan(name, async (span) => {
    await work().catch(() => {});
    return span.spanContext().spanId;
  });

async function main() {
  // These two share a message.
  const parents = await Promise.all([
    request("a", () => client.get("secret")),
    request("b", () => client.put("", "1")),
  ]);
  await client.close();
  const [get, put] = exporter.getFinishedSpans().sort((a, b) => a.name.localeCompare(b.name));
  assert.deepEqual([get.parentSpanContext.spanId, put.parentSpanContext.spanId], parents);
  assert.deepEqual(
    [get.name, get.kind, put.status.code],
    ["get", SpanKind.CLIENT, SpanStatusCode.ERROR],
  );
  assert(get.duration[0] + get.duration[1] > 0);
  assert.equal(put.attributes["error.type"], "RejectedError");
  assert.deepEqual(get.attributes, {
    "db.system.name": "warmcache",
    "db.namespace": "default",
    "db.operation.name": "get",
    "server.address": process.env.ADDR,
    "warmcache.hits": 0,
    "warmcache.misses": 1,
  });
}

main();
