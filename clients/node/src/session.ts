// What a client and its withTimeout copies share: the connections and their pipelines.

import { now } from "./clock";
import { ConfigError } from "./errors";
import { Lanes } from "./lanes";
import type { KeyedKind, Requests, Responses } from "./messages";
import { Observer } from "./observer";
import { CACHES, CLUSTER } from "./pipeline/features";
import type { Pipeline } from "./pipeline/pipeline";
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
  readonly #lanes: Lanes;
  readonly #slots: number | undefined;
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
    const needs = (this.hasNamedCache ? CACHES : 0) | (targets.length > 1 ? CLUSTER : 0);
    this.#lanes = new Lanes(targets, slots, needs);
    this.warn = options.onWarning ?? this.#emitWarning;
    this.observer = new Observer(address, cache, options, this.warn);
  }

  connection(): Connection {
    this.#checkOpen();
    return this.#lanes.front.link.current();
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
    return this.lane(request.key).call(kind, request, timeoutMs, startedAt);
  }

  lane(key: string): Pipeline {
    this.#checkOpen();
    return this.#lanes.ofKey(key);
  }

  pipeline(slot: Slot): Pipeline {
    this.#checkOpen();
    return this.#lanes.ofSlot(slot);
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
    return (this.#closed ??= this.#lanes.close());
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
