import { checkKey, checkLoader, checkOptions, checkTime, checkTimeout } from "./convert";
import { condition, duration, fromJson, keyList, optionalDuration, pairList } from "./convert";
import { putRequest, toEntry, toJson, valueOf } from "./convert";
import { OutcomeUnknownError } from "./errors";
import { Load } from "./loading";
import { type GetRequest, toBigInt } from "./messages";
import { Session } from "./session";
import type { ClientOptions, Entries, Entry, GetOptions, IncrementOptions } from "./types";
import type { LoadOptions, PutOptions, PutOutcome, RemoveOptions, Value } from "./types";
import type { Watch, WatchOptions } from "./types";
import { openWatch } from "./watch";

/**
 * A connection to a server, or to the proxy before a sharded tier. Share one in a process.
 *
 * Calls are sent in the order in which they are made, and concurrent ones travel together. When the
 * connection breaks, a call waits for it to come back until its deadline. Reads, and writes that
 * certainly were not applied, are sent again; any other write fails with OutcomeUnknownError.
 */
export class Client {
  readonly #session: Session;
  readonly #timeoutMs: number;

  /**
   * Connects at the first call, so that a service can start while its cache is down.
   *
   * @param address `host:port`, `unix:path`, or an `http://` or `https://` URL.
   */
  constructor(address?: string, options?: ClientOptions);
  /** @internal */
  constructor(session: Session, options: { timeoutMs: number });
  constructor(target: string | Session = "127.0.0.1:50051", options: ClientOptions = {}) {
    checkOptions(options, [
      "timeoutMs",
      "token",
      "tlsCa",
      "tlsCert",
      "tlsKey",
      "tlsServerName",
      "slots",
      "onWarning",
    ]);
    this.#timeoutMs = checkTimeout(options.timeoutMs ?? 5000);
    this.#session = target instanceof Session ? target : new Session(target, options);
  }

  /** A client on the same connection whose calls have another deadline. */
  withTimeout(timeoutMs: number): Client {
    return new Client(this.#session, { timeoutMs });
  }

  /**
   * Ends watches and gives up the leases of loads in progress. It disconnects once the other calls
   * are answered. Until then, Node does not exit.
   */
  close(): Promise<void> {
    return this.#session.close();
  }

  /** Reads a key. `undefined` is a miss, and `null` a stored null. */
  async get(key: string, options?: GetOptions): Promise<Buffer | null | undefined> {
    const { entry } = await this.#session.call("get", getRequest(key, options), this.#timeoutMs);
    return entry ? valueOf(entry) : undefined;
  }

  /** As get, with the time that is left. */
  async getEntry(key: string, options?: GetOptions): Promise<Entry | undefined> {
    const found = await this.#session.call("get", getRequest(key, options), this.#timeoutMs);
    return toEntry(found.entry);
  }

  /** As get, with the value as JSON. Nothing checks that it is a `T`. */
  async getJson<T = unknown>(key: string, options?: GetOptions): Promise<T | undefined> {
    const value = await this.get(key, options);
    return value === undefined ? undefined : (fromJson(key, value) as T);
  }

  /** As getEntry, without promoting the key or counting a hit or a miss. */
  async peek(key: string): Promise<Entry | undefined> {
    return toEntry((await this.#session.call("get", { key, peek: true }, this.#timeoutMs)).entry);
  }

  /** Whether a key is present, without promoting it or counting. */
  async contains(key: string): Promise<boolean> {
    return (await this.#session.call("contains", { key }, this.#timeoutMs)).found;
  }

  /** Stores a value. Gives false if a condition was not met. */
  async put(key: string, value: Value, options: PutOptions = {}): Promise<boolean> {
    const request = putRequest(key, value, options);
    return (await this.#session.call("put", request, this.#timeoutMs)).stored;
  }

  /** As put, with the value as JSON. */
  async putJson(key: string, value: unknown, options?: PutOptions): Promise<boolean> {
    return this.put(key, toJson(value), options);
  }

  /** As put, and gives what the key held. */
  async swap(key: string, value: Value, options: PutOptions = {}): Promise<PutOutcome> {
    const request = { ...putRequest(key, value, options), returnPrevious: true };
    const { stored, previous } = await this.#session.call("put", request, this.#timeoutMs);
    return { stored, previous: toEntry(previous) };
  }

  /** Removes a key, and gives whether it did. */
  async remove(key: string, options: RemoveOptions = {}): Promise<boolean> {
    checkOptions(options, ["ifEquals"]);
    const request = { key, condition: condition(options) };
    return (await this.#session.call("remove", request, this.#timeoutMs)).removed;
  }

  /** Makes a key expire `ttlMs` from now, or never for `null`. Gives whether it was there. */
  async setTtl(key: string, ttlMs: number | null): Promise<boolean> {
    const ttl = ttlMs === null ? undefined : duration(checkTime("ttlMs", ttlMs));
    return (await this.#session.call("setTtl", { key, ttl }, this.#timeoutMs)).found;
  }

  /**
   * Adds to a 64-bit counter, and gives its new value. An absent key starts from 0.
   * For values beyond 2^53, pass a bigint and get one back.
   */
  increment(key: string, delta?: number, options?: IncrementOptions): Promise<number>;
  increment(key: string, delta: bigint, options?: IncrementOptions): Promise<bigint>;
  async increment(
    key: string,
    delta: number | bigint = 1,
    options: IncrementOptions = {},
  ): Promise<number | bigint> {
    checkOptions(options, ["ttlMs"]);
    const isBig = typeof delta === "bigint";
    if (!isBig && typeof delta !== "number") {
      throw new TypeError(`delta must be a number or a bigint, not ${typeof delta}`);
    }
    if (!(isBig ? BigInt.asIntN(64, delta) === delta : Number.isSafeInteger(delta))) {
      throw new RangeError("delta must be a safe integer, or a bigint of 64 bits");
    }
    const ttl = optionalDuration("ttlMs", options.ttlMs);
    const request = { key, delta: isBig ? String(delta) : delta, ttl };
    const value = toBigInt((await this.#session.call("increment", request, this.#timeoutMs)).value);
    if (!isBig && !Number.isSafeInteger(Number(value))) {
      throw new RangeError(
        `the counter is now ${value}, too large for a number; pass a bigint delta`,
      );
    }
    return isBig ? value : Number(value);
  }

  /** As get for each key, in the same order. */
  async getMany(keys: Iterable<string>): Promise<(Buffer | null | undefined)[]> {
    return Promise.all(keyList(keys).map((key) => this.get(key)));
  }

  /** As getEntry for each key, in the same order. */
  async getEntries(keys: Iterable<string>): Promise<(Entry | undefined)[]> {
    return Promise.all(keyList(keys).map((key) => this.getEntry(key)));
  }

  /** As put for each entry. After an error, the other entries may have been stored. */
  async putMany(entries: Entries, options: PutOptions = {}): Promise<boolean[]> {
    const requests = pairList(entries).map(([key, value]) => putRequest(key, value, options));
    for (const { key } of requests) checkKey(key);
    const puts = requests.map((request) => this.#session.call("put", request, this.#timeoutMs));
    return (await allWrites(puts)).map((put) => put.stored);
  }

  /** Removes the keys, and gives how many were there. */
  async removeMany(keys: Iterable<string>): Promise<number> {
    return (await allWrites(keyList(keys).map((key) => this.remove(key)))).filter(Boolean).length;
  }

  /**
   * Gives the key's value, and calls `loader` if it is missing.
   *
   * Of all the callers that miss it, in any process, one loads and the others wait for that value.
   * It is not stored if the key was put or removed during the load. If the cache is unreachable,
   * `loader` runs and `onWarning` is told. If `loader` fails in a refresh, the value that is still
   * cached is given.
   */
  async getOrLoad(
    key: string,
    loader: () => Value | Promise<Value>,
    options: LoadOptions = {},
  ): Promise<Buffer | null> {
    checkLoader(loader);
    return new Load(this.#session, this.#timeoutMs, key, options).run(loader);
  }

  /** As getOrLoad, with the value as JSON. What it gives has been through JSON, even on a miss. */
  async getOrLoadJson<T>(
    key: string,
    loader: () => T | Promise<T>,
    options?: LoadOptions,
  ): Promise<T> {
    checkLoader(loader);
    const value = await this.getOrLoad(key, async () => toJson(await loader()), options);
    return fromJson(key, value) as T;
  }

  /** Follows the removals under `prefix` from now on. In a sharded tier, watch each node. */
  async watch(prefix = "", options: WatchOptions = {}): Promise<Watch> {
    if (typeof prefix !== "string") throw new TypeError("the prefix must be a string");
    checkOptions(options, ["includeValues"]);
    return openWatch(this.#session, { prefix, ...options }, this.#timeoutMs);
  }
}

function getRequest(key: string, options: GetOptions | undefined): GetRequest {
  if (options === undefined) return { key };
  checkOptions(options, ["extendTtlMs"]);
  return { key, extendTtl: optionalDuration("extendTtlMs", options.extendTtlMs) };
}

/** Waits for all. The error that a caller most needs to hear of comes first. */
async function allWrites<T>(writes: Promise<T>[]): Promise<T[]> {
  for (const result of await Promise.allSettled(writes)) {
    if (result.status === "rejected" && result.reason instanceof OutcomeUnknownError) {
      throw result.reason;
    }
  }
  return Promise.all(writes);
}
