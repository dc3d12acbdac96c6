// The store for Keyv, and so for cache-manager.

/// <reference types="node" preserve="true" />

import { EventEmitter } from "node:events";

import { DEFAULT_TIMEOUT_MS, reportWrite } from "../backends";
import { Client } from "../client";
import { CLIENT_OPTIONS, checkOptions } from "../convert";
import { NEVER } from "../never";
import { Session } from "../session";
import { isPassing } from "../transport/status";
import type { ClientOptions } from "../types";

/** A clear or a listing reads every key of the cache. */
const WHOLE_CACHE_TIMEOUT_MS = 10_000;
const ITERATOR_STEP = 100;

export interface WarmCacheOptions extends ClientOptions {
  /** While the cache is down, reads miss instead of failing. */
  missOnError?: boolean;
}

/** As in `new Keyv(new WarmCache("127.0.0.1:50051"))`. Give each Keyv a store of its own. */
export class WarmCache extends EventEmitter {
  /** Keyv 5 iterates only over the dialects that it knows, and uses this for nothing else. */
  opts = { dialect: "redis" };
  /** Keyv sets it. */
  namespace: string | undefined = undefined;
  /** For the calls that Keyv does not have. */
  readonly client: Client;
  readonly #patient: Client;
  readonly #session: Session;
  readonly #options: WarmCacheOptions;
  #last = { namespace: this.namespace, prefix: prefixOf(this.namespace) };

  /** The deadline of each call is 500 ms, unless `timeoutMs` says otherwise. */
  constructor(address = "127.0.0.1:50051", options: WarmCacheOptions = {}) {
    super();
    checkOptions(options, [...CLIENT_OPTIONS, "missOnError"]);
    const { missOnError = false, timeoutMs = DEFAULT_TIMEOUT_MS, ...settings } = options;
    if (typeof missOnError !== "boolean") throw new TypeError("missOnError must be true or false");
    this.#options = { ...options };
    this.#session = new Session(address, settings);
    this.client = new Client(this.#session, { ...settings, timeoutMs });
    this.#patient = this.client.withTimeout(Math.max(timeoutMs, WHOLE_CACHE_TIMEOUT_MS));
  }

  /** Gives the text that Keyv stored. The type parameter is Keyv's. */
  async get<Value>(key: string): Promise<string | Value | undefined> {
    try {
      return (await this.client.get(this.#key(key)))?.toString();
    } catch (error) {
      this.#spare(error);
      return undefined;
    }
  }

  async getMany<Value>(keys: string[]): Promise<(string | Value | undefined)[]> {
    const options = { partial: this.#options.missOnError };
    const stored = keys.map((key) => this.#key(key));
    return (await this.client.getMany(stored, options)).map((value) => value?.toString());
  }

  async has(key: string): Promise<boolean> {
    try {
      return await this.client.contains(this.#key(key));
    } catch (error) {
      this.#spare(error);
      return false;
    }
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)));
  }

  /** Without a `ttlMs` it never expires, whatever the cache's default. */
  async set(key: string, value: unknown, ttlMs?: number): Promise<boolean> {
    await this.#write(() => {
      if (typeof value !== "string") {
        throw new TypeError(`Keyv's serializer must give a string, not ${typeof value}`);
      }
      const stored = this.#key(key);
      if (ttlMs !== undefined && ttlMs < 0) return this.client.remove(stored);
      return this.client.put(stored, value, { ttlMs: ttlMs ? ttlMs : NEVER });
    });
    return true;
  }

  // Keyv 5 declares that it gives nothing, but passes the array on.
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
  async setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<any> {
    return Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)));
  }

  async delete(key: string): Promise<boolean> {
    return this.#write(() => this.client.remove(this.#key(key)));
  }

  /** Gives whether any of them was there. */
  async deleteMany(keys: string[]): Promise<boolean> {
    return (await this.#write(() => this.client.removeMany(keys.map((it) => this.#key(it))))) > 0;
  }

  /** Removes the keys of this namespace. */
  async clear(): Promise<void> {
    await this.#write(() => this.#patient.clear(this.#key("")));
  }

  /** The keys and values of a namespace. Reading them here does not count as a use. */
  async *iterator<Value>(namespace = this.namespace): AsyncGenerator<(string | Value)[], void> {
    const prefix = prefixOf(namespace);
    const all = await this.#patient.keys(prefix);
    for (let at = 0; at < all.length; at += ITERATOR_STEP) {
      const peek = async (key: string) => [key, (await this.client.peek(key))?.value] as const;
      for (const [key, value] of await Promise.all(all.slice(at, at + ITERATOR_STEP).map(peek))) {
        if (value) yield [key.slice(prefix.length), value.toString()];
      }
    }
  }

  async disconnect(): Promise<void> {
    await this.client.close();
  }

  #key(key: string): string {
    const { namespace } = this;
    if (this.#last.namespace !== namespace) this.#last = { namespace, prefix: prefixOf(namespace) };
    return this.#last.prefix + key;
  }

  /** It warns either way, since Keyv 5 takes an error for a miss without a word. */
  #spare(error: unknown): void {
    this.#session.warn(error);
    if (!this.#options.missOnError || !isPassing(error)) throw error;
  }

  async #write<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      reportWrite(this.#options, error);
      throw error;
    }
  }
}

export default WarmCache;

/** No other namespace's keys begin with it, so a clear spares them. */
function prefixOf(namespace: string | undefined): string {
  if (!namespace) return "keyv:";
  return `${namespace.replaceAll("%", "%25").replaceAll(":", "%3A")}:`;
}
