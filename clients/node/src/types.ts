// What the calls take and return.

import type { CacheError } from "./errors";
import type { NEVER } from "./never";

/** Text is stored as UTF-8. `null` is stored as "known to have no value". */
export type Value = Uint8Array | string | null;

/** In milliseconds. */
export type Ttl = number | typeof NEVER;

/** An object, a Map, or pairs of a key and a value. A pair can be followed by options of its own. */
export type Entries = Iterable<readonly [string, Value, PutOptions?]> | Record<string, Value>;

/** Any TLS setting, or an `https://` address, turns TLS on. */
export interface ClientOptions {
  /** The named cache that all calls are for. Without it, they are for the default one. */
  cache?: string;
  /** The deadline of each call, reconnecting included. The default is 5,000. */
  timeoutMs?: number;
  /** The bearer token to send. */
  token?: string;
  /** The PEM certificates to trust, instead of Node's. */
  tlsCa?: Uint8Array | string;
  /** A PEM certificate to present, for mutual TLS. */
  tlsCert?: Uint8Array | string;
  /** Its PEM private key. */
  tlsKey?: Uint8Array | string;
  /** The name on the server's certificate, if it is not the one in the address. */
  tlsServerName?: string;
  /** For a sharded tier behind a proxy: DEFAULT_SLOTS, unless it uses another number. */
  slots?: number;
  /** In JSON, read an integer beyond 2^53 as a bigint, where it would be rounded. */
  bigints?: boolean;
  /** Told of each failure that a caller is spared. By default one a minute is a process warning. */
  onWarning?: (error: unknown) => void;
  /** Told of each call as it ends, in its caller's async context. */
  onCall?: (call: CallReport) => void;
  /** Show keys to `onCall`. They often hold personal data. */
  reportKeys?: boolean;
}

/** A call that has ended. */
export interface CallReport {
  readonly address: string;
  readonly cache?: string;
  /** Such as "get", "put", "get_many" or "get_or_load", as in the other languages. */
  readonly operation: string;
  /** Only with `reportKeys`, and for a call on one key. */
  readonly key: string | undefined;
  /** How long the caller waited. */
  readonly durationMs: number;
  /** The part of that for which its loader ran, if it did. */
  readonly loadDurationMs: number | undefined;
  readonly hits: number;
  readonly misses: number;
  /** How the cache failed, even if the caller was spared the error. */
  readonly error: CacheError | undefined;
}

/** Totals of a client's calls. */
export interface Counters {
  /** A call on many keys is one. */
  readonly calls: number;
  /** The calls in which the cache failed, even if the caller was spared the error. */
  readonly errors: number;
  readonly hits: number;
  readonly misses: number;
  /** How often a loader ran. */
  readonly loads: number;
  /** The time spent in calls, without that of their own loaders. */
  readonly timeMs: number;
}

/** The server's figures for one cache. The counts start from zero at each start and restore. */
export interface Stats {
  /** The entries that it holds. */
  readonly size: number;
  readonly maxCapacity: number;
  readonly usedBytes: number;
  readonly maxBytes: number;
  readonly hits: number;
  readonly misses: number;
  /** From 0 to 1. */
  readonly hitRate: number;
  readonly writes: number;
  readonly evictions: number;
  readonly expirations: number;
  readonly defaultTtlMs: number | undefined;
}

export interface GetManyOptions {
  /** A key whose node is down or overloaded is a miss, and `onWarning` is told. */
  partial?: boolean;
}

export interface GetOptions {
  /** A hit has at least this long to live afterwards. */
  extendTtlMs?: number;
}

/** At most one may be a condition. */
export interface PutOptions {
  /** How long the entry lives. Without it, the cache's default applies. */
  ttlMs?: Ttl;
  /** For invalidateTags: up to 128, of up to 256 bytes. They replace the key's earlier tags. */
  tags?: Iterable<string>;
  /** Leave a present key's expiry as it is. `ttlMs` is then only for an absent key. */
  keepTtl?: boolean;
  ifAbsent?: boolean;
  ifPresent?: boolean;
  ifEquals?: Uint8Array | string;
}

export interface RemoveOptions {
  ifEquals?: Uint8Array | string;
}

export interface IncrementOptions {
  /** How long a new counter lives. A present one keeps its expiry and its tags. */
  ttlMs?: Ttl;
}

export interface IncrementIfPresentOptions extends IncrementOptions {
  /** An absent key stays absent, and gives `undefined`. */
  ifPresent?: boolean;
}

export interface LoadOptions<T = Value> {
  /** How long the loaded value lives. Without it, the cache's default applies. */
  ttlMs?: Ttl;
  /** The value's tags, or a function that finds them in what the loader gave. */
  tags?: Iterable<string> | ((loaded: T) => Iterable<string>);
  /** Once the entry has less than this left, one caller loads again while the rest still hit. */
  refreshBeforeMs?: number;
  /** How long others are held up if this process dies during the load. The default is 10,000. */
  leaseMs?: number;
  /** How long to wait for another's load, before loading without storing. The default is 30,000. */
  waitMs?: number;
  /** If the load that this call waits for fails in this client, reject with its error too. */
  shareFailure?: boolean;
}

export interface WatchOptions {
  includeValues?: boolean;
}

/** A value as the server holds it. */
export interface Entry {
  /** `null` is a stored null. */
  value: Buffer | null;
  /** The time that it has left, if it expires. */
  ttlMs: number | undefined;
}

export interface PutOutcome {
  stored: boolean;
  /** What the key held, whether or not the condition was met. */
  previous: Entry | undefined;
}

export type RemovalCause = "evicted" | "expired" | "removed" | "replaced" | "cleared";

/** A value that left the cache, or how many were missed because the watch was read too slowly. */
export type WatchEvent =
  | { type: "removal"; key: string; cause: RemovalCause; value: Buffer | null | undefined }
  | { type: "missed"; count: number };

/** It throws once its stream has ended, and is not reopened. */
export interface Watch extends AsyncIterable<WatchEvent> {
  close(): void;
}
