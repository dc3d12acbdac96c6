import { CLIENT_OPTIONS } from "./convert";
import { checkKey, checkLoader, checkOptions, checkPrefix, checkTime } from "./convert";
import { checkTimeout, condition, duration, keyList, lifetime, optionalDuration } from "./convert";
import { putRequest, putRequests, tagList, toEntry, toValue, toValueOrMiss } from "./convert";
import { OutcomeUnknownError } from "./errors";
import { fromJson, toJson } from "./json";
import { Load } from "./loading/load";
import { type GetRequest, type KeyedKind, type Requests, type Responses } from "./messages";
import { toBigInt } from "./messages";
import type * as messages from "./messages";
import { NEVER } from "./never";
import { Observation } from "./observer";
import { Session } from "./session";
import { invalidate } from "./tags";
import { isPassing } from "./transport/status";
import type { ClientOptions, Counters, Entries, Entry, GetManyOptions, GetOptions } from "./types";
import type { IncrementOptions, LoadOptions, PutOptions, PutOutcome, RemoveOptions } from "./types";
import type { IncrementIfPresentOptions, Stats, Ttl, Value, Watch, WatchOptions } from "./types";
import { openWatch } from "./watch";
import { WholeCache } from "./wholeCache";

/**
 * A connection to a server, or to the proxy before a sharded tier. Share one in a process.
 *
 * Calls are sent in the order in which they are made, and concurrent ones travel together. When the
 * connection breaks, a call waits for it to come back until its deadline. Reads, and writes that
 * certainly were not applied, are sent again; any other write fails with OutcomeUnknownError.
 * Once a node has been down for longer than a call's deadline, that call fails at once.
 */
export class Client {
  readonly #session: Session;
  readonly #timeoutMs: number;

  /**
   * Connects at the first call, so that a service can start while its cache is down.
   *
   * @param address `host:port`, `unix:path`, or an `http://` or `https://` URL. For a cluster, give
   * all its nodes with commas between them: calls then go straight to whichever is the primary.
   */
  constructor(address?: string, options?: ClientOptions);
  /** @internal */
  constructor(session: Session, options: ClientOptions & { timeoutMs: number });
  constructor(target: string | Session = "127.0.0.1:50051", options: ClientOptions = {}) {
    checkOptions(options, CLIENT_OPTIONS);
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

  /** Totals of the calls that this client and its withTimeout copies have made. */
  counters(): Counters {
    return this.#session.observer.counters();
  }

  /** Reads a key. `undefined` is a miss, and `null` a stored null. */
  get(key: string, options?: GetOptions): Promise<Buffer | null | undefined> {
    return this.#get(key, options, toValueOrMiss);
  }

  /** As get, with the time that is left. */
  getEntry(key: string, options?: GetOptions): Promise<Entry | undefined> {
    return this.#get(key, options, toEntry);
  }

  /** As get, with the value as JSON. Nothing checks that it is a `T`. */
  async getJson<T = unknown>(key: string, options?: GetOptions): Promise<T | undefined> {
    const value = await this.get(key, options);
    return value === undefined ? undefined : (fromJson(key, value, this.#session.hasBigints) as T);
  }

  /** As getEntry, without promoting the key or counting a hit or a miss. */
  async peek(key: string): Promise<Entry | undefined> {
    return toEntry((await this.#call("peek", "get", { key, peek: true })).entry);
  }

  /** Whether a key is present, without promoting it or counting. */
  async contains(key: string): Promise<boolean> {
    return (await this.#call("contains", "contains", { key })).found;
  }

  /** Stores a value. Gives false if a condition was not met. */
  async put(key: string, value: Value, options: PutOptions = {}): Promise<boolean> {
    const request = putRequest(key, value, options);
    return (await this.#call("put", "put", request)).stored;
  }

  /** As put, with the value as JSON. */
  async putJson(key: string, value: unknown, options?: PutOptions): Promise<boolean> {
    return this.put(key, toJson(value), options);
  }

  /** As put, and gives what the key held. */
  async swap(key: string, value: Value, options: PutOptions = {}): Promise<PutOutcome> {
    const request = { ...putRequest(key, value, options), returnPrevious: true };
    const { stored, previous } = await this.#call("put", "put", request);
    return { stored, previous: toEntry(previous) };
  }

  /** Removes a key, and gives whether it did. */
  async remove(key: string, options: RemoveOptions = {}): Promise<boolean> {
    checkOptions(options, ["ifEquals"]);
    const request = { key, condition: condition(options) };
    return (await this.#call("remove", "remove", request)).removed;
  }

  /** Makes a key expire `ttlMs` from now, or never for `null`. Gives whether it was there. */
  async setTtl(key: string, ttlMs: Ttl | null): Promise<boolean> {
    const ttl = ttlMs === null || ttlMs === NEVER ? undefined : duration(checkTime("ttlMs", ttlMs));
    return (await this.#call("set_ttl", "setTtl", { key, ttl })).found;
  }

  /**
   * Adds to a 64-bit counter, and gives its new value. An absent key starts from 0.
   * For values beyond 2^53, pass a bigint and get one back.
   */
  increment(key: string, delta?: number, options?: IncrementOptions): Promise<number>;
  increment(key: string, delta: bigint, options?: IncrementOptions): Promise<bigint>;
  increment(
    key: string,
    delta: number | undefined,
    options: IncrementIfPresentOptions,
  ): Promise<number | undefined>;
  increment(
    key: string,
    delta: bigint,
    options: IncrementIfPresentOptions,
  ): Promise<bigint | undefined>;
  async increment(
    key: string,
    delta: number | bigint = 1,
    options: IncrementIfPresentOptions = {},
  ): Promise<number | bigint | undefined> {
    checkOptions(options, ["ttlMs", "ifPresent"]);
    const isBig = typeof delta === "bigint";
    if (!isBig && typeof delta !== "number") {
      throw new TypeError(`delta must be a number or a bigint, not ${typeof delta}`);
    }
    if (!(isBig ? BigInt.asIntN(64, delta) === delta : Number.isSafeInteger(delta))) {
      throw new RangeError("delta must be a safe integer, or a bigint of 64 bits");
    }
    const ifPresent = options.ifPresent ? (true as const) : undefined;
    const request = {
      key,
      delta: isBig ? String(delta) : delta,
      ifPresent,
      ...lifetime(options.ttlMs),
    };
    const reply = await this.#call("increment", "increment", request);
    if (!Object.hasOwn(reply, "value")) return undefined;
    const value = toBigInt(reply.value);
    if (!isBig && !Number.isSafeInteger(Number(value))) {
      throw new RangeError(
        `the counter is now ${value}, too large for a number; pass a bigint delta`,
      );
    }
    return isBig ? value : Number(value);
  }

  /** As get for each key, in the same order. */
  async getMany(
    keys: Iterable<string>,
    options?: GetManyOptions,
  ): Promise<(Buffer | null | undefined)[]> {
    return (await this.#getMany(keys, options)).map(toValueOrMiss);
  }

  /** As getEntry for each key, in the same order. */
  async getEntries(
    keys: Iterable<string>,
    options?: GetManyOptions,
  ): Promise<(Entry | undefined)[]> {
    return (await this.#getMany(keys, options)).map(toEntry);
  }

  /**
   * As put for each entry. An entry's own options come before these: `[key, value, { ttlMs }]`.
   * Its tags are added to these. After an error, the other entries may have been stored.
   */
  async putMany(entries: Entries, options: PutOptions = {}): Promise<boolean[]> {
    const requests = putRequests(entries, options);
    const puts = await this.#observe("put_many", () => this.#writeAll("put", requests));
    return puts.map((put) => put.stored);
  }

  /** Removes the keys, and gives how many were there. */
  async removeMany(keys: Iterable<string>): Promise<number> {
    return (await this.removeManyFound(keys)).length;
  }

  /** Removes the keys, and gives those that were there, in order. */
  async removeManyFound(keys: Iterable<string>): Promise<string[]> {
    const list = keyList(keys);
    const requests = list.map((key) => ({ key }));
    const removes = await this.#observe("remove_many", () => this.#writeAll("remove", requests));
    return list.filter((_, index) => removes[index]?.removed);
  }

  /**
   * Removes every entry that has any of the tags. No load that has begun stores one. In a sharded
   * tier it goes to every slot. After an error, it is safe to call it again.
   */
  async invalidateTags(tags: Iterable<string>): Promise<void> {
    const list = tagList(tags);
    await this.#observe("invalidate_tags", () => invalidate(this.#session, list, this.#timeoutMs));
  }

  /**
   * Removes the entries whose keys begin with `prefix`, and gives how many. Like keys and stats, it
   * works on one node, with the cache's own token or an admin's.
   */
  async clear(...given: [] | [prefix: string]): Promise<number> {
    // A prefix that is undefined by a slip must not empty the cache.
    const prefix = given.length === 0 ? "" : given[0];
    checkPrefix(prefix);
    return this.#observe("clear", () => this.#wholeCache().clear(prefix));
  }

  /** The keys that begin with `prefix`, most recently used first. The server reads them all. */
  async keys(prefix = ""): Promise<string[]> {
    checkPrefix(prefix);
    return this.#observe("keys", () => this.#wholeCache().keys(prefix));
  }

  /** The server's figures for the cache. counters has this client's own. */
  stats(): Promise<Stats> {
    return this.#observe("stats", () => this.#wholeCache().stats());
  }

  /**
   * Gives the key's value, and calls `loader` if it is missing.
   *
   * Of all the callers that miss it, in any process, one loads and the others wait for that value.
   * It is not stored if the key was put or removed during the load, or one of its tags was
   * invalidated. If the cache is unreachable, `loader` runs and `onWarning` is told. If `loader`
   * fails in a refresh, the value that is still cached is given.
   */
  async getOrLoad(
    key: string,
    loader: () => Value | Promise<Value>,
    options: LoadOptions = {},
  ): Promise<Buffer | null> {
    checkLoader(loader);
    return new Load(this.#session, this.#timeoutMs, key, loader, toValue, options).run();
  }

  /** As getOrLoad, with the value as JSON. What it gives has been through JSON, even on a miss. */
  async getOrLoadJson<T>(
    key: string,
    loader: () => T | Promise<T>,
    options: LoadOptions<T> = {},
  ): Promise<T> {
    checkLoader(loader);
    const encode = (loaded: T) => toValue(toJson(loaded));
    const value = await new Load(
      this.#session,
      this.#timeoutMs,
      key,
      loader,
      encode,
      options,
    ).run();
    return fromJson(key, value, this.#session.hasBigints) as T;
  }

  /** Follows the removals under `prefix` from now on. In a sharded tier, watch each node. */
  async watch(prefix = "", options: WatchOptions = {}): Promise<Watch> {
    checkPrefix(prefix);
    checkOptions(options, ["includeValues"]);
    const request = { prefix, ...options };
    return this.#observe("watch", () => openWatch(this.#session, request, this.#timeoutMs));
  }

  #wholeCache(): WholeCache {
    return new WholeCache(this.#session, this.#timeoutMs);
  }

  /** As #call, for the most frequent call, without its extra promise and closure. */
  async #get<T>(
    key: string,
    options: GetOptions | undefined,
    convert: (entry: messages.Entry | null) => T,
  ): Promise<T> {
    checkKey(key);
    const request = getRequest(key, options);
    const call = new Observation("get", key);
    try {
      const { entry } = await this.#session.call("get", request, this.#timeoutMs, call.startedAt);
      call.noteRead(entry !== null);
      return convert(entry);
    } catch (error) {
      call.noteError(error);
      throw error;
    } finally {
      this.#session.observer.finish(call);
    }
  }

  #call<K extends KeyedKind>(
    operation: string,
    kind: K,
    request: Requests[K],
  ): Promise<Responses[K]> {
    checkKey(request.key);
    const send = () => this.#session.call(kind, request, this.#timeoutMs);
    return this.#observe(operation, send, request.key);
  }

  async #observe<T>(
    operation: string,
    work: (call: Observation) => Promise<T>,
    key?: string,
  ): Promise<T> {
    const call = new Observation(operation, key);
    try {
      return await work(call);
    } catch (error) {
      call.noteError(error);
      throw error;
    } finally {
      this.#session.observer.finish(call);
    }
  }

  #getMany(
    keys: Iterable<string>,
    options: GetManyOptions = {},
  ): Promise<(messages.Entry | null)[]> {
    checkOptions(options, ["partial"]);
    const list = keyList(keys);
    return this.#observe("get_many", async (call) => {
      const spare = (error: unknown) => {
        if (!isPassing(error)) throw error;
        call.noteError(error);
        return null;
      };
      const gets = list.map((key) => this.#session.call("get", { key }, this.#timeoutMs));
      const replies = await Promise.all(options.partial ? gets.map((it) => it.catch(spare)) : gets);
      if (call.error) this.#session.warn(call.error);
      for (const reply of replies) if (reply) call.noteRead(reply.entry !== null);
      return replies.map((reply) => reply?.entry ?? null);
    });
  }

  /** Waits for all. The error that a caller most needs to hear of comes first. */
  async #writeAll<K extends KeyedKind>(kind: K, requests: Requests[K][]): Promise<Responses[K][]> {
    const writes = requests.map((request) => this.#session.call(kind, request, this.#timeoutMs));
    for (const result of await Promise.allSettled(writes)) {
      if (result.status === "rejected" && result.reason instanceof OutcomeUnknownError) {
        throw result.reason;
      }
    }
    return Promise.all(writes);
  }
}

function getRequest(key: string, options: GetOptions | undefined): GetRequest {
  if (options === undefined) return { key };
  checkOptions(options, ["extendTtlMs"]);
  return { key, extendTtl: optionalDuration("extendTtlMs", options.extendTtlMs) };
}
