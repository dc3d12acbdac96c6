// How a gRPC call ended, and the error that it stands for.

import type { IncomingHttpHeaders } from "node:http2";

import { type CacheError, ConfigError, OutcomeUnknownError } from "../errors";
import { RejectedError, UnavailableError } from "../errors";

export const Code = {
  OK: 0,
  CANCELLED: 1,
  UNKNOWN: 2,
  INVALID_ARGUMENT: 3,
  DEADLINE_EXCEEDED: 4,
  PERMISSION_DENIED: 7,
  RESOURCE_EXHAUSTED: 8,
  UNIMPLEMENTED: 12,
  INTERNAL: 13,
  UNAVAILABLE: 14,
  UNAUTHENTICATED: 16,
};

export const SLOT_HEADER = "warmcache-slot";

export interface Status {
  readonly code: number;
  readonly message: string;
  /** The server says that it ran nothing that it has not answered. */
  readonly isUnapplied?: boolean;
}

/** These can come from a proxy or a broken stream as well as from the server. */
const TRANSIENT = new Set([
  Code.OK,
  Code.UNAVAILABLE,
  Code.UNKNOWN,
  Code.CANCELLED,
  Code.DEADLINE_EXCEEDED,
  Code.INTERNAL,
]);

/** As gRPC maps them. The rest are transient. */
const CODE_OF_HTTP: Record<number, number | undefined> = {
  401: Code.UNAUTHENTICATED,
  403: Code.PERMISSION_DENIED,
  404: Code.UNIMPLEMENTED,
};

export function statusIn(headers: IncomingHttpHeaders): Status | undefined {
  const [code, message] = [headers["grpc-status"], String(headers["grpc-message"] ?? "")];
  if (code === undefined) return undefined;
  return {
    code: /^\d+$/.test(String(code)) ? Number(code) : Code.UNKNOWN,
    message: decoded(message),
    isUnapplied: "warmcache-unapplied" in headers,
  };
}

/** For a reply that is not gRPC, such as a proxy's error page. */
export function statusOfHttp(status: number): Status {
  const code = CODE_OF_HTTP[status] ?? Code.UNAVAILABLE;
  return { code, message: `the reply is not gRPC, and has the HTTP status ${status}` };
}

/** For a call that has changed nothing. */
export function errorOf({ code, message }: Status): CacheError {
  // gRPC has no better code for the "400 Bad Request" of deploy/envoy.yaml.
  if (code === Code.INTERNAL && message.includes(SLOT_HEADER)) {
    const hint = "this is the proxy of a sharded tier: set slots, and watch its nodes";
    return new ConfigError(`${hint} (${message})`);
  }
  if (!TRANSIENT.has(code)) return new RejectedError(message, code);
  return new UnavailableError(message || "the server ended the stream");
}

/** For one operation on a pipeline. A node has already held one that is for a shard which is down. */
export function errorOfOperation({ code, message }: Status): CacheError {
  if (code === Code.UNKNOWN) return new OutcomeUnknownError(message);
  return code === Code.UNAVAILABLE
    ? new UnavailableError(message)
    : new RejectedError(message, code);
}

/** Whether the cache is down or busy, as against the call being wrong. */
export function isPassing(error: unknown): error is CacheError {
  const isOverload = error instanceof RejectedError && error.code === Code.RESOURCE_EXHAUSTED;
  return isOverload || error instanceof UnavailableError;
}

function decoded(message: string): string {
  try {
    return decodeURIComponent(message);
  } catch {
    return message;
  }
}
