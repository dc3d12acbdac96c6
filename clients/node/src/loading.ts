// Loading a missing key once, across all the processes that share the cache.

import { setTimeout as sleep } from "node:timers/promises";

import { status } from "@grpc/grpc-js";

import { LONGEST_TIMER_MS, pauseMs } from "./backoff";
import { SERVICE, isOverload } from "./connection";
import { checkOptions, checkTime, duration, optionalDuration } from "./convert";
import { putRequest, toValue, valueOf } from "./convert";
import { RejectedError, UnavailableError } from "./errors";
import { type GetRequest, type GetResponse, type Long } from "./messages";
import { getRequest, getResponse, toBigInt } from "./messages";
import type { Session } from "./session";
import type { LoadOptions, Value } from "./types";

/** A loader that hangs must not keep its key out of the cache for good. */
const LONGEST_RENEWAL_MS = 300_000;
/** What a load waits for a server that has been down for longer than the client's time-out. */
const TIMEOUT_WHILE_DOWN_MS = 50;
/** A longer wait is made of several, so that a server that has gone silent is noticed. */
const LONGEST_WAIT_MS = 5000;
/** Each takes a stream, of which a proxy allows only so many. */
const MAX_WAITING_GETS = 256;

/** One call of getOrLoad. */
export class Load {
  readonly #request: GetRequest;
  readonly #leaseMs: number;
  readonly #waitMs: number;
  readonly #ttlMs: number | undefined;

  constructor(
    private readonly session: Session,
    private readonly timeoutMs: number,
    private readonly key: string,
    options: LoadOptions,
  ) {
    checkOptions(options, ["ttlMs", "refreshBeforeMs", "leaseMs", "waitMs"]);
    this.#ttlMs = options.ttlMs;
    if (this.#ttlMs !== undefined && checkTime("ttlMs", this.#ttlMs) === 0) {
      throw new RejectedError("ttl: must be a time above zero", status.INVALID_ARGUMENT);
    }
    this.#leaseMs = checkTime("leaseMs", options.leaseMs ?? 10_000);
    this.#waitMs = checkTime("waitMs", options.waitMs ?? 30_000);
    const refreshBefore = optionalDuration("refreshBeforeMs", options.refreshBeforeMs);
    this.#request = { key, lease: duration(this.#leaseMs), refreshBefore };
  }

  async run(loader: () => Value | Promise<Value>): Promise<Buffer | null> {
    const load = async () => toValue(await loader());
    let found: GetResponse;
    try {
      found = await this.#lookUp();
    } catch (error) {
      if (!(error instanceof UnavailableError || isOverload(error))) throw error;
      this.session.warn(error);
      return load();
    }
    if (toBigInt(found.leaseToken) !== 0n) return this.#fill(found, load);
    if (found.entry) return valueOf(found.entry);
    const value = await load();
    // A server of the first release grants no leases.
    if (!found.loading) await this.#store(value, undefined);
    return value;
  }

  async #fill({ entry, leaseToken }: GetResponse, load: () => Promise<Buffer | null>) {
    const stopRenewing = this.#keepRenewing(leaseToken);
    const release = () => void this.#release(leaseToken);
    this.session.onClose.add(release);
    let value: Buffer | null;
    try {
      value = await load();
    } catch (error) {
      await this.#release(leaseToken);
      if (!entry) throw error;
      this.session.warn(error);
      return valueOf(entry);
    } finally {
      stopRenewing();
      this.session.onClose.delete(release);
    }
    await this.#store(value, leaseToken);
    return value;
  }

  async #lookUp(): Promise<GetResponse> {
    const getNow = () => this.session.call("get", this.#request, this.#patienceMs());
    let found = await getNow();
    const until = performance.now() + this.#waitMs;
    for (let polls = 1; found.loading && !found.entry && performance.now() < until;) {
      const waited = await this.#waitOnServer(Math.min(until - performance.now(), LONGEST_WAIT_MS));
      if (!waited) await sleep(Math.max(Math.min(pauseMs(polls++), until - performance.now()), 1));
      found = waited ?? (await getNow());
    }
    return found;
  }

  /** Undefined if it failed, or no stream can be spared. The pipeline then shows any lasting cause. */
  async #waitOnServer(waitMs: number): Promise<GetResponse | undefined> {
    const { session } = this;
    if (session.waitingGets >= MAX_WAITING_GETS) return undefined;
    const connection = session.connection();
    return new Promise((resolve) => {
      const call = connection.stub.makeUnaryRequest(
        `${SERVICE}/Get`,
        getRequest.encode,
        getResponse.decode,
        { ...this.#request, wait: duration(Math.max(waitMs, 0)) },
        connection.metadata(session.slotOf(this.key)),
        { deadline: Date.now() + Math.min(waitMs + this.timeoutMs, LONGEST_TIMER_MS) },
        (_error, found) => {
          session.waitingGets--;
          session.onClose.delete(cancel);
          resolve(found);
        },
      );
      const cancel = call.cancel.bind(call);
      session.waitingGets++;
      session.onClose.add(cancel);
    });
  }

  /** Returns what stops it. */
  #keepRenewing(leaseToken: Long): () => void {
    const [startedAt, lease] = [performance.now(), duration(this.#leaseMs)];
    const renew = async () =>
      performance.now() - startedAt < LONGEST_RENEWAL_MS &&
      (await this.session.call("renewLease", { key: this.key, leaseToken, lease }, this.timeoutMs))
        .renewed;
    const stop = () => {
      clearInterval(timer);
    };
    const timer = setInterval(
      () => {
        // After an error the next renewal may still be in time.
        renew().then((stands) => {
          if (!stands) stop();
        }, ignore);
      },
      Math.min(this.#leaseMs / 3, LONGEST_RENEWAL_MS),
    ).unref();
    return stop;
  }

  async #store(value: Buffer | null, leaseToken: Long | undefined): Promise<void> {
    const request = putRequest(this.key, value, { ttlMs: this.#ttlMs });
    request.condition = leaseToken ? { leaseToken } : { absent: true };
    try {
      await this.session.call("put", request, this.#patienceMs());
    } catch (error) {
      this.session.warn(error);
      if (leaseToken) await this.#release(leaseToken);
    }
  }

  async #release(leaseToken: Long): Promise<void> {
    try {
      await this.session.call("releaseLease", { key: this.key, leaseToken }, this.#patienceMs());
    } catch {
      // The lease ends by itself.
    }
  }

  /** An outage is ridden out for one time-out. After that, loads do not each wait for as long. */
  #patienceMs(): number {
    const left = this.timeoutMs - this.session.pipeline(this.key).downForMs;
    return Math.min(Math.max(left, TIMEOUT_WHILE_DOWN_MS), this.timeoutMs);
  }
}

function ignore(): void {}
