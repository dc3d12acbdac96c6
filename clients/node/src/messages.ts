// The messages of the protos, as far as the client uses them.

import { type Long, Root, Writer } from "protobufjs";

import { descriptor } from "./descriptor";

export type { Long };

export interface Duration {
  seconds: number | Long;
  nanos: number;
}

export interface Entry {
  key: string;
  /** Which field is set. */
  payload?: "value" | "text" | "isNull";
  value: Buffer;
  ttl: Duration | null;
}

export type Condition =
  { absent: true } | { present: true } | { equals: Uint8Array } | { leaseToken: Long | string };

export interface GetRequest {
  key: string;
  peek?: boolean;
  extendTtl?: Duration;
  lease?: Duration;
  refreshBefore?: Duration;
  wait?: Duration;
}

export interface GetResponse {
  entry: Entry | null;
  leaseToken: Long;
  loading: boolean;
}

export interface PutRequest {
  key: string;
  value?: Uint8Array;
  isNull?: true;
  ttl?: Duration;
  noExpiry?: true;
  tags?: string[];
  keepTtl?: boolean;
  condition?: Condition;
  returnPrevious?: boolean;
}

export interface IncrementRequest {
  key: string;
  delta: number | string;
  ttl?: Duration;
  noExpiry?: true;
  ifPresent?: true;
}

/** By the name of their field in PipelineRequest. */
export interface Requests {
  get: GetRequest;
  contains: { key: string };
  put: PutRequest;
  remove: { key: string; condition?: Condition };
  setTtl: { key: string; ttl?: Duration };
  increment: IncrementRequest;
  renewLease: { key: string; leaseToken: Long; lease: Duration };
  releaseLease: { key: string; leaseToken: Long | string };
  invalidateTags: { tags: string[]; toEverySlot: boolean };
}

export interface Responses {
  get: GetResponse;
  contains: { found: boolean };
  put: { stored: boolean; previous: Entry | null };
  remove: { removed: boolean };
  setTtl: { found: boolean };
  /** An unset field reads as zero, but is not the object's own. */
  increment: { value: Long };
  renewLease: { renewed: boolean };
  releaseLease: { released: boolean };
  invalidateTags: object;
}

export type Kind = keyof Requests;
export type KeyedKind = Exclude<Kind, "invalidateTags">;

export type PipelineResponse = { [K in Kind]: Responses[K] | null } & {
  error: { code: number; message: string } | null;
  batch: PipelineResponse[];
};

export interface WatchResponse {
  cause: number;
  entry: Entry | null;
  dropped: Long;
}

export interface ShardPlace {
  id: number;
  primary: string;
  standby: string;
  /** In pairs: the first and the last slot of each range. */
  slotRanges: number[];
}

export interface ShardMap {
  slotCount: number;
  shards: ShardPlace[];
  cluster: Long;
  serial: Long;
}

type Counts =
  | "size"
  | "maxCapacity"
  | "usedBytes"
  | "maxBytes"
  | "hits"
  | "misses"
  | "writes"
  | "evictions"
  | "expirations";

export type StatsResponse = Record<Counts, Long> & {
  hitRate: number;
  defaultTtl: Duration | null;
};

const root = Root.fromJSON(descriptor);

export interface Codec<T> {
  encode: (message: T) => Buffer;
  decode: (bytes: Buffer) => T;
}

function codec<T extends object>(name: string): Codec<T> {
  const type = root.lookupType(`warmcache.v1.${name}`);
  return {
    encode: (message) => type.encode(message).finish() as Buffer,
    decode: (bytes) => type.decode(bytes) as T,
  };
}

export const getRequest = codec<GetRequest>("GetRequest");
export const getResponse = codec<GetResponse>("GetResponse");
const pipelineRequest = codec<Partial<Requests>>("PipelineRequest");
export const pipelineResponse = codec<PipelineResponse>("PipelineResponse");
export const watchRequest = codec<{ prefix: string; includeValues?: boolean }>("WatchRequest");
export const watchResponse = codec<WatchResponse>("WatchResponse");
export const clearRequest = codec<{ prefix: string }>("ClearRequest");
export const clearResponse = codec<{ removed: Long }>("ClearResponse");
export const listKeysRequest = codec<{ prefix: string }>("ListKeysRequest");
export const listKeysResponse = codec<{ keys: string[] }>("ListKeysResponse");
export const statsResponse = codec<StatsResponse>("GetStatsResponse");
export const shardMap = codec<ShardMap>("WatchShardsResponse");

/** The first byte of field 1, which is both PipelineRequest.get and GetRequest.key. */
const FIRST_TAG = (1 << 3) | 2;
/** The largest length that takes one byte. */
const ONE_BYTE = 127;

/** One PipelineRequest. */
export function single<K extends Kind>(kind: K, request: Requests[K]): Buffer {
  const isPlainGet = kind === "get" && Object.keys(request).length === 1;
  const bytes = isPlainGet ? plainGet((request as GetRequest).key) : undefined;
  return bytes ?? pipelineRequest.encode({ [kind]: request });
}

/** For a short key. Most calls are these, and protobufjs makes them about 10% slower. */
function plainGet(key: string): Buffer | undefined {
  const length = Buffer.byteLength(key);
  if (length + 2 > ONE_BYTE) return undefined;
  const bytes = Buffer.allocUnsafe(length + 4);
  bytes[0] = bytes[2] = FIRST_TAG;
  bytes[1] = length + 2;
  bytes[3] = length;
  bytes.write(key, 4);
  return bytes;
}

/** The first byte of each request in PipelineRequest.batch. */
const BATCH_TAG = (15 << 3) | 2;

/** One PipelineRequest, from several that are encoded already. */
export function batch(requests: readonly { bytes: Buffer }[]): Buffer {
  const writer = Writer.create();
  for (const { bytes } of requests) writer.uint32(BATCH_TAG).bytes(bytes);
  return writer.finish() as Buffer;
}

export function toBigInt({ high, low }: Long): bigint {
  return (BigInt(high) << 32n) | BigInt(low >>> 0);
}

export function toNumber(value: number | Long): number {
  return typeof value === "number"
    ? value
    : (value.unsigned ? value.high >>> 0 : value.high) * 2 ** 32 + (value.low >>> 0);
}
