// For Buffer. Since TypeScript 6, a project does not load these types unasked.
/// <reference types="node" preserve="true" />

/** The client for warmcache, a cache that comes back warm. */

export { Client } from "./client";
export {
  CacheError,
  ConfigError,
  OutcomeUnknownError,
  RejectedError,
  UnavailableError,
} from "./errors";
export { NEVER } from "./never";
export { DEFAULT_SLOTS, slot } from "./slot";
export type * from "./types";
