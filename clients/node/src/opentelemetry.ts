/** A span for each call. It needs the package `@opentelemetry/api`. */

import { SpanKind, SpanStatusCode, type TracerProvider, trace } from "@opentelemetry/api";

import type { CallReport } from "./types";

/**
 * An `onCall` hook. Each span is a child of the one that was active at the call.
 *
 * @example new Client("127.0.0.1:50051", { onCall: spans() })
 */
export function spans(provider?: TracerProvider): (call: CallReport) => void {
  const tracer = (provider ?? trace).getTracer("warmcache");
  return ({ address, cache, operation, key, durationMs, loadDurationMs, hits, misses, error }) => {
    const ended = Date.now();
    const span = tracer.startSpan(operation, {
      kind: SpanKind.CLIENT,
      startTime: ended - durationMs,
      attributes: {
        "db.system.name": "warmcache",
        "db.namespace": cache,
        "db.operation.name": operation,
        "server.address": address,
        "error.type": error?.name,
        "warmcache.key": key,
        "warmcache.hits": hits,
        "warmcache.misses": misses,
        "warmcache.load_duration": loadDurationMs === undefined ? undefined : loadDurationMs / 1000,
      },
    });
    if (error) span.setStatus({ code: SpanStatusCode.ERROR });
    span.end(ended);
  };
}
