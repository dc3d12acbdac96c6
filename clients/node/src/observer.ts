// What a service can see of its own calls: counters, and a hook.

import { now } from "./clock";
import { CacheError } from "./errors";
import type { CallReport, ClientOptions, Counters } from "./types";

/** A call in progress. */
export class Observation {
  readonly startedAt = now();
  hits = 0;
  misses = 0;
  loadMs: number | undefined;
  error: CacheError | undefined;

  constructor(
    readonly operation: string,
    readonly key?: string,
  ) {}

  noteRead(isHit: boolean): void {
    if (isHit) this.hits++;
    else this.misses++;
  }

  noteError(error: unknown): void {
    if (error instanceof CacheError) this.error ??= error;
  }
}

export class Observer {
  readonly #totals = { calls: 0, errors: 0, hits: 0, misses: 0, loads: 0, timeMs: 0 };
  readonly #hook: ((call: CallReport) => void) | undefined;
  readonly #hasKeys: boolean;

  constructor(
    readonly address: string,
    readonly cache: string,
    { onCall, reportKeys }: ClientOptions,
    private readonly warn: (error: unknown) => void,
  ) {
    if (!["function", "undefined"].includes(typeof onCall)) {
      throw new TypeError(`onCall must be a function, not ${typeof onCall}`);
    }
    this.#hook = onCall;
    this.#hasKeys = reportKeys === true;
  }

  counters(): Counters {
    return { ...this.#totals };
  }

  finish({ operation, key, startedAt, hits, misses, loadMs, error }: Observation): void {
    const totals = this.#totals;
    const durationMs = now() - startedAt;
    totals.calls++;
    totals.hits += hits;
    totals.misses += misses;
    totals.timeMs += durationMs - (loadMs ?? 0);
    if (error) totals.errors++;
    if (loadMs !== undefined) totals.loads++;
    try {
      this.#hook?.({
        address: this.address,
        cache: this.cache,
        operation,
        key: this.#hasKeys ? key : undefined,
        durationMs,
        loadDurationMs: loadMs,
        hits,
        misses,
        error,
      });
    } catch (failure) {
      this.warn(failure);
    }
  }
}
