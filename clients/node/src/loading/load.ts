// Loading a missing key once, across all the processes that share the cache.

import { now } from "../clock";
import { checkKey, checkOptions, checkTime, optionalDuration } from "../convert";
import { putRequest, tagList, valueOf } from "../convert";
import { CacheError, RejectedError } from "../errors";
import type { GetResponse } from "../messages";
import { NEVER } from "../never";
import { Observation } from "../observer";
import { NO_EXPIRY, TAGS } from "../pipeline/features";
import type { Session } from "../session";
import { checkTags } from "../tags";
import { Code, isPassing } from "../transport/status";
import type { LoadOptions, Ttl } from "../types";
import type { Lease } from "./lease";
import { inside, isInside } from "./nesting";
import { type Waited, WaitingGet } from "./waiting";

/** One call of getOrLoad. */
export class Load<T> {
  readonly #get: WaitingGet;
  readonly #waitMs: number;
  readonly #ttlMs: Ttl | undefined;
  #tags: string[] = [];
  readonly #findTags: ((loaded: T) => Iterable<string>) | undefined;
  readonly #place: string;
  readonly #sharesFailure: boolean;
  readonly #call: Observation;

  constructor(
    private readonly session: Session,
    private readonly timeoutMs: number,
    private readonly key: string,
    private readonly loader: () => T | Promise<T>,
    private readonly encode: (loaded: T) => Buffer | null,
    options: LoadOptions<T>,
  ) {
    checkKey(key);
    checkOptions(options, [
      "ttlMs",
      "tags",
      "refreshBeforeMs",
      "leaseMs",
      "waitMs",
      "shareFailure",
    ]);
    const { ttlMs, tags } = options;
    this.#ttlMs = ttlMs;
    if (typeof tags === "function") this.#findTags = tags;
    else if (tags !== undefined) this.#tags = tagList(tags);
    if (ttlMs !== undefined && ttlMs !== NEVER && checkTime("ttlMs", ttlMs) === 0) {
      throw new RejectedError("ttl: must be a time above zero", Code.INVALID_ARGUMENT);
    }
    const leaseMs = checkTime("leaseMs", options.leaseMs ?? 10_000);
    const waitMs = checkTime("waitMs", options.waitMs ?? 30_000);
    this.#place = `${session.observer.address} ${session.observer.cache}`;
    this.#waitMs = isInside(this.#place, key) ? 0 : waitMs;
    this.#sharesFailure = Boolean(options.shareFailure);
    const refreshBefore = optionalDuration("refreshBeforeMs", options.refreshBeforeMs);
    this.#get = new WaitingGet(session, timeoutMs, { key, refreshBefore }, leaseMs);
    this.#call = new Observation("get_or_load", key);
  }

  async run(): Promise<Buffer | null> {
    try {
      const waited = await this.#lookUp();
      if (!waited) return (await this.#load()).value;
      this.#call.noteRead(waited.type === "replied" && waited.response.entry !== null);
      if (waited.type === "failed") throw waited.error;
      if (waited.type === "loaded") return waited.value && Buffer.from(waited.value);
      const { response, lease } = waited;
      if (lease) return await this.#fill(response, lease);
      if (response.entry) return valueOf(response.entry);
      this.#check();
      const { loaded, value } = await this.#load();
      this.#tagAfter(loaded);
      // A server of the first release grants no leases.
      if (!response.loading) await this.#store(value, undefined);
      return value;
    } finally {
      this.session.observer.finish(this.#call);
    }
  }

  /** Undefined if the cache is down or busy. */
  async #lookUp(): Promise<Waited | undefined> {
    try {
      return await this.#get.run(this.#waitMs, this.#sharesFailure);
    } catch (error) {
      this.#call.noteError(error);
      if (!isPassing(error)) throw error;
      this.session.warn(error);
      return undefined;
    }
  }

  async #load(): Promise<{ loaded: T; value: Buffer | null }> {
    const startedAt = now();
    try {
      const loaded = await inside(this.#place, this.key, this.loader);
      return { loaded, value: this.encode(loaded) };
    } finally {
      this.#call.loadMs = now() - startedAt;
    }
  }

  /** Or the loader would run at every call, with its value never stored. */
  #check(): void {
    const { session } = this;
    const forTags = checkTags(this.#tags).length > 0 ? TAGS : 0;
    const needs = forTags | (this.#ttlMs === NEVER ? NO_EXPIRY : 0);
    if (needs !== 0) session.lane(this.key).require(needs);
  }

  #tagAfter(loaded: T): void {
    if (!this.#findTags) return;
    this.#tags = tagList(this.#findTags(loaded));
    this.#check();
  }

  async #fill({ entry }: GetResponse, lease: Lease): Promise<Buffer | null> {
    const { session, key } = this;
    let value: Buffer | null;
    let isLoading = false;
    try {
      this.#check();
      isLoading = true;
      const result = await this.#load();
      [value, isLoading] = [result.value, false];
      this.#tagAfter(result.loaded);
    } catch (error) {
      if (isLoading) session.waiters.tell(key, { type: "failed", error });
      await lease.release();
      if (!entry || !isLoading) throw error;
      session.warn(error);
      return valueOf(entry);
    } finally {
      lease.end();
    }
    await this.#store(value, lease);
    return value;
  }

  async #store(value: Buffer | null, lease: Lease | undefined): Promise<void> {
    const request = putRequest(this.key, value, { ttlMs: this.#ttlMs, tags: this.#tags });
    request.condition = lease ? { leaseToken: lease.token } : { absent: true };
    let failure: unknown;
    try {
      const { stored } = await this.session.call("put", request, this.timeoutMs);
      if (stored || !lease?.hasLapsed) return;
      failure = new CacheError(
        `the value was not cached, since its lease of ${lease.ms} ms ran out during the load; ` +
          "if the loader blocks the event loop or takes over five minutes, raise leaseMs",
      );
    } catch (error) {
      failure = error;
      if (lease && error instanceof RejectedError) await this.#share(value, lease);
      await lease?.release();
    }
    this.#call.noteError(failure);
    this.session.warn(failure);
  }

  /** Spares the callers that wait here from loading, one after another, what cannot be stored. */
  async #share(value: Buffer | null, lease: Lease): Promise<void> {
    const [{ waiters }, validAt] = [this.session, now()];
    // The renewal shows that the key has not been invalidated, but says nothing of tags.
    if (this.#tags.length === 0 && waiters.first(this.key) && (await lease.renew())) {
      waiters.tell(this.key, { type: "loaded", value: value && Buffer.from(value), validAt });
    }
  }
}
