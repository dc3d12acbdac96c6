// What a call can reject with, besides TypeError and RangeError for a bad argument.

/** A call failed. Only after OutcomeUnknownError may a write on one key have happened. */
export class CacheError extends Error {
  override name = "CacheError";
}

/** The address, token or TLS settings cannot be used, a proxy needs `slots`, or the client is closed. */
export class ConfigError extends CacheError {
  override name = "ConfigError";
}

/** No answer came before the deadline. If it was a write, it was not applied. */
export class UnavailableError extends CacheError {
  override name = "UnavailableError";

  constructor(cause: string) {
    super(`the server is unavailable: ${cause}`);
  }
}

/**
 * A write was sent and no answer came. The client does not send it again, since that could count
 * twice or undo a later write.
 */
export class OutcomeUnknownError extends CacheError {
  override name = "OutcomeUnknownError";

  constructor(cause: string) {
    super(`the write may or may not have been applied: ${cause}`);
  }
}

/** The server refused the request. */
export class RejectedError extends CacheError {
  override name = "RejectedError";

  constructor(
    message: string,
    /** The gRPC status code. */
    readonly code: number,
  ) {
    super(message);
  }
}
