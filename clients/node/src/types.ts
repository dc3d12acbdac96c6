// What the calls take and return.

/** Text is stored as UTF-8. `null` is stored as "known to have no value". */
export type Value = Uint8Array | string | null;

/** An object, a Map, or pairs of a key and a value. */
export type Entries = Iterable<readonly [string, Value]> | Record<string, Value>;

/** Any TLS setting, or an `https://` address, turns TLS on. */
export interface ClientOptions {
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
  /** Told of each failure that getOrLoad hides. By default one a minute is a process warning. */
  onWarning?: (error: unknown) => void;
}

export interface GetOptions {
  /** A hit has at least this long to live afterwards. */
  extendTtlMs?: number;
}

/** At most one may be a condition. */
export interface PutOptions {
  /** How long the entry lives. Without it, the server's default applies. */
  ttlMs?: number;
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
  /** How long a new counter lives. A present one keeps its expiry. */
  ttlMs?: number;
}

export interface LoadOptions {
  /** How long the loaded value lives. Without it, the server's default applies. */
  ttlMs?: number;
  /** Once the entry has less than this left, one caller loads again while the rest still hit. */
  refreshBeforeMs?: number;
  /** How long others are held up if this process dies during the load. The default is 10,000. */
  leaseMs?: number;
  /** How long to wait for another's load, before loading without storing. The default is 30,000. */
  waitMs?: number;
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
