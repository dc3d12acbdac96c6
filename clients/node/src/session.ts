// What a client and its withTimeout copies share: the connection, and a pipeline for each slot.

import { now } from "./clock";
import { ConfigError } from "./errors";
import type { KeyedKind, Requests, Responses } from "./messages";
import { Observer } from "./observer";
import { CACHES, CLUSTER } from "./pipeline/features";
import { Pipeline } from "./pipeline/pipeline";
import { Link } from "./routing/link";
import { Monitor } from "./routing/monitor";
import type { Slot } from "./routing/outages";
import { slot } from "./slot";
import type { Connection } from "./transport/connection";
import { DEFAULT_CACHE, targetsOf } from "./transport/target";
import type { ClientOptions } from "./types";
import { Waiters } from "./waiters";

const WARNING_INTERVAL_MS = 60_000;

export class Session {
  /** Told of the failures that callers are spared. */
  readonly warn: (error: unknown) => void;
  /** Gets that are waiting on the server. */
  waitingGets = 0;
  /** What ends each watch, each waiting get and each lease. */
  readonly onClose = new Set<() => void>();
  readonly hasNamedCache: boolean;
  readonly hasBigints: boolean;
  readonly waiters = new Waiters();
  readonly observer: Observer;
  readonly monitor: Monitor;
  /** What every call needs of the server. */
  readonly #needs: number;
  readonly #slots: number | undefined;
  readonly #pipelines = new Map<Slot, Pipeline>();
  #closed: Promise<void> | undefined;
  #quietUntil = 0;

  constructor(address: string, options: ClientOptions) {
    const { slots, cache = DEFAULT_CACHE } = options;
    if (slots !== undefined && !(Number.isInteger(slots) && slots > 0)) {
      throw new RangeError("slots must be a whole number, 1 or more");
    }
    this.#slots = slots;
    this.hasNamedCache = cache !== DEFAULT_CACHE;
    this.hasBigints = options.bigints === true;
    const targets = targetsOf(address, options);
    // Servers that are not one cluster would each keep values of their own.
    this.#needs = (this.hasNamedCache ? CACHES : 0) | (targets.length > 1 ? CLUSTER : 0);
    this.monitor = new Monitor(new Link(targets), slots);
    this.warn = options.onWarning ?? this.#emitWarning;
    this.observer = new Observer(address, cache, options, this.warn);
  }

  connection(): Connection {
    this.#checkOpen();
    return this.monitor.link.current();
  }

  slotOf(key: string): Slot {
    return this.#slots === undefined ? undefined : slot(key, this.#slots);
  }

  allSlots(): Slot[] {
    return this.#slots === undefined ? [undefined] : [...Array(this.#slots).keys()];
  }

  call<K extends KeyedKind>(
    kind: K,
    request: Requests[K],
    timeoutMs: number,
    startedAt = now(),
  ): Promise<Responses[K]> {
    return this.pipeline(this.slotOf(request.key)).call(kind, request, timeoutMs, startedAt);
  }

  pipeline(slot: Slot): Pipeline {
    this.#checkOpen();
    let pipeline = this.#pipelines.get(slot);
    if (!pipeline) {
      pipeline = new Pipeline(this.monitor, slot, this.#needs);
      this.#pipelines.set(slot, pipeline);
    }
    return pipeline;
  }

  /**
   * Waits until the server answers, and fails unless it has the cache. A call that goes by another
   * method needs that: an earlier release would run it on the default cache.
   */
  async confirm(timeoutMs: number, startedAt = now()): Promise<void> {
    await this.pipeline(undefined).call("contains", { key: "-" }, timeoutMs, startedAt);
  }

  close(): Promise<void> {
    for (const end of this.onClose) end();
    this.onClose.clear();
    this.#closed ??= Promise.all([...this.#pipelines.values()].map((it) => it.close())).then(() => {
      this.monitor.close();
    });
    return this.#closed;
  }

  #checkOpen(): void {
    if (this.#closed) throw new ConfigError("the client is closed");
  }

  readonly #emitWarning = (error: unknown): void => {
    if (now() >= this.#quietUntil) {
      this.#quietUntil = now() + WARNING_INTERVAL_MS;
      process.emitWarning(`a call went on after a failure: ${String(error)}`, "WarmcacheWarning");
    }
  };
}
