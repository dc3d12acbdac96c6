// What a client and its withTimeout copies share: the connection, and a pipeline for each slot.

import { Connection } from "./connection";
import { checkKey } from "./convert";
import { ConfigError } from "./errors";
import type { Kind, Requests, Responses } from "./messages";
import { Outage } from "./outage";
import { Pipeline } from "./pipeline";
import { slot } from "./slot";
import type { ClientOptions } from "./types";

const WARNING_INTERVAL_MS = 60_000;

export class Session {
  /** Told of the failures that getOrLoad hides. */
  readonly warn: (error: unknown) => void;
  /** Gets that are waiting on the server. */
  waitingGets = 0;
  /** What ends each watch, each waiting get and each lease. */
  readonly onClose = new Set<() => void>();
  readonly #connection: Connection;
  readonly #slots: number | undefined;
  readonly #pipelines = new Map<number | undefined, Pipeline>();
  readonly #outage = new Outage();
  #closed: Promise<void> | undefined;
  #quietUntil = 0;

  constructor(address: string, options: ClientOptions) {
    const { slots } = options;
    if (slots !== undefined && !(Number.isInteger(slots) && slots > 0)) {
      throw new RangeError("slots must be a whole number, 1 or more");
    }
    this.#slots = slots;
    this.#connection = new Connection(address, options);
    this.warn = options.onWarning ?? this.#emitWarning;
  }

  connection(): Connection {
    if (this.#closed) throw new ConfigError("the client is closed");
    return this.#connection;
  }

  slotOf(key: string): number | undefined {
    return this.#slots === undefined ? undefined : slot(key, this.#slots);
  }

  pipeline(key: string): Pipeline {
    checkKey(key);
    const [connection, slot] = [this.connection(), this.slotOf(key)];
    let pipeline = this.#pipelines.get(slot);
    if (!pipeline)
      this.#pipelines.set(slot, (pipeline = new Pipeline(connection, slot, this.#outage)));
    return pipeline;
  }

  call<K extends Kind>(kind: K, request: Requests[K], timeoutMs: number): Promise<Responses[K]> {
    return this.pipeline(request.key).call(kind, request, timeoutMs);
  }

  close(): Promise<void> {
    for (const end of this.onClose) end();
    this.onClose.clear();
    this.#closed ??= Promise.all([...this.#pipelines.values()].map((it) => it.close())).then(() => {
      this.#connection.stub.close();
    });
    return this.#closed;
  }

  readonly #emitWarning = (error: unknown): void => {
    if (performance.now() >= this.#quietUntil) {
      this.#quietUntil = performance.now() + WARNING_INTERVAL_MS;
      process.emitWarning(
        `getOrLoad went on after a failure: ${String(error)}`,
        "WarmcacheWarning",
      );
    }
  };
}
