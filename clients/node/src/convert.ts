// Checking what callers give, which JavaScript does not, and converting it to messages and back.

import { isUint8Array } from "node:util/types";

import { type Condition, type Duration, type PutRequest, toNumber } from "./messages";
import type * as messages from "./messages";
import { NEVER } from "./never";
import type { Entries, Entry, PutOptions, Ttl, Value } from "./types";

type Item = readonly [string, Value, PutOptions?];

/** The longest time that a protobuf Duration may hold: 10,000 years. */
const MAX_MS = 315_576_000_000_000;

function checkText(what: string, text: unknown): void {
  if (typeof text !== "string") throw new TypeError(`${what} must be a string, not ${typeof text}`);
  // Half of a surrogate pair has no UTF-8, so two such strings could become one.
  if (!text.isWellFormed()) throw new TypeError(`${what} must be of whole Unicode characters`);
}

export function checkKey(key: unknown): void {
  checkText("a key", key);
}

export function checkPrefix(prefix: unknown): asserts prefix is string {
  if (typeof prefix !== "string") throw new TypeError("the prefix must be a string");
}

export function putRequests(entries: Entries, options: PutOptions): PutRequest[] {
  const items: Item[] =
    Symbol.iterator in Object(entries) ? [...(entries as Iterable<Item>)] : Object.entries(entries);
  // A string could be taken apart as a pair too.
  const isItem = (it: unknown) =>
    Array.isArray(it) && (it.length === 2 || (it.length === 3 && typeof it[2] === "object"));
  if (!items.every(isItem)) {
    throw new TypeError(
      "entries must be an object, a Map, [key, value] pairs, or such as [key, value, { ttlMs: 60 }]",
    );
  }
  // An iterator could be read only once.
  const shared = options.tags === undefined ? options : { ...options, tags: tagList(options.tags) };
  return items.map(([key, value, own]) => {
    checkKey(key);
    return putRequest(key, value, own ? combined(shared, own) : shared);
  });
}

/** An entry gets both lists of tags, so that invalidating the shared ones misses none. */
function combined(shared: PutOptions, own: PutOptions): PutOptions {
  const tags = new Set([...(shared.tags ?? []), ...tagList(own.tags ?? [])]);
  return { ...shared, ...own, ttlMs: own.ttlMs ?? shared.ttlMs, tags };
}

/** Or the slip would show only at a miss. */
export function checkLoader(loader: unknown): void {
  if (typeof loader !== "function") {
    throw new TypeError(`the loader must be a function, not ${typeof loader}`);
  }
}

export function keyList(keys: Iterable<string>): string[] {
  if (typeof keys === "string") throw new TypeError("keys must be an array, not one string");
  const list = [...keys];
  list.forEach(checkKey);
  return list;
}

export const CLIENT_OPTIONS = [
  "cache",
  "timeoutMs",
  "token",
  "tlsCa",
  "tlsCert",
  "tlsKey",
  "tlsServerName",
  "slots",
  "bigints",
  "onWarning",
  "onCall",
  "reportKeys",
] as const;

/** So that a slip such as `ttl` for `ttlMs` does not store an entry for ever. */
export function checkOptions<T extends object>(options: T, known: readonly (keyof T)[]): void {
  if (typeof (options as unknown) !== "object") {
    throw new TypeError(`the options must be an object, with any of ${known.join(", ")}`);
  }
  for (const name of Object.keys(options)) {
    if (!known.includes(name as keyof T)) {
      throw new TypeError(`there is no option ${name}, only ${known.join(", ")}`);
    }
  }
}

export function checkTime(name: string, ms: unknown): number {
  if (typeof ms !== "number") throw new TypeError(`${name} must be a number of milliseconds`);
  if (!(ms >= 0)) throw new RangeError(`${name} is ${ms}, which is not a length of time`);
  return Math.min(ms, MAX_MS);
}

/** Some libraries take 0 for no limit. Here it would fail every call. */
export function checkTimeout(ms: unknown): number {
  if (ms === 0) throw new RangeError("timeoutMs must be above 0; for no limit, give Infinity");
  return checkTime("timeoutMs", ms);
}

export function duration(ms: number): Duration {
  return { seconds: Math.floor(ms / 1000), nanos: Math.floor((ms % 1000) * 1e6) };
}

export function optionalDuration(name: string, ms: number | undefined): Duration | undefined {
  return ms === undefined ? undefined : duration(checkTime(name, ms));
}

export function lifetime(ttlMs: Ttl | undefined): { ttl?: Duration; noExpiry?: true } {
  return ttlMs === NEVER ? { noExpiry: true } : { ttl: optionalDuration("ttlMs", ttlMs) };
}

export function toMs(time: Duration | null): number | undefined {
  return time ? toNumber(time.seconds) * 1000 + time.nanos / 1e6 : undefined;
}

export function tagList(tags: Iterable<string>): string[] {
  // One string would be taken apart into its letters.
  if (typeof tags === "string" || !(Symbol.iterator in Object(tags))) {
    throw new TypeError(`tags must be an array of strings, not ${typeof tags}`);
  }
  const list = [...tags];
  for (const tag of list) checkText("a tag", tag);
  return list;
}

export function toBuffer(value: unknown, expected: string): Buffer {
  if (typeof value === "string") return Buffer.from(value);
  if (isUint8Array(value)) return Buffer.from(value.buffer, value.byteOffset, value.length);
  throw new TypeError(`${expected}, not ${value === null ? "null" : typeof value}`);
}

export function toValue(value: Value): Buffer | null {
  if (value === null) return null;
  return toBuffer(value, "outside the Json methods, a value must be a Buffer, a string or null");
}

/** An `ifEquals` of undefined is not taken for no condition, which would turn a miss into a write. */
export function condition(options: PutOptions): Condition | undefined {
  const given: Condition[] = [];
  if (options.ifAbsent) given.push({ absent: true });
  if (options.ifPresent) given.push({ present: true });
  if ("ifEquals" in options) {
    given.push({ equals: toBuffer(options.ifEquals, "ifEquals must be a Buffer or a string") });
  }
  if (given.length > 1) throw new TypeError("give only one of ifAbsent, ifPresent and ifEquals");
  return given[0];
}

export function putRequest(key: string, value: Value, options: PutOptions): PutRequest {
  checkOptions(options, ["ttlMs", "tags", "keepTtl", "ifAbsent", "ifPresent", "ifEquals"]);
  const bytes = toValue(value);
  const { ttl, noExpiry } = lifetime(options.ttlMs);
  return {
    key,
    value: bytes ?? undefined,
    isNull: bytes === null || undefined,
    ttl,
    noExpiry,
    tags: options.tags === undefined ? undefined : tagList(options.tags),
    keepTtl: options.keepTtl,
    condition: condition(options),
  };
}

export function valueOf(entry: messages.Entry): Buffer | null {
  if (Object.hasOwn(entry, "isNull")) return null;
  // It is a slice of its message, and would keep all of that in memory.
  const { value } = entry;
  return value.buffer.byteLength > 4 * value.length + 65_536 ? Buffer.from(value) : value;
}

export function toValueOrMiss(entry: messages.Entry | null): Buffer | null | undefined {
  return entry ? valueOf(entry) : undefined;
}

export function toEntry(entry: messages.Entry | null): Entry | undefined {
  if (entry === null) return undefined;
  return { value: valueOf(entry), ttlMs: toMs(entry.ttl) };
}
