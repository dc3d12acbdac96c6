// Following the values that leave a node.

import { after, clearTimeout, now } from "./clock";
import { valueOf } from "./convert";
import { UnavailableError } from "./errors";
import { type WatchResponse, toNumber, watchRequest, watchResponse } from "./messages";
import { graceMs } from "./routing/outages";
import type { Session } from "./session";
import { Call } from "./transport/call";
import { Code, type Status, errorOf } from "./transport/status";
import type { RemovalCause, Watch, WatchEvent } from "./types";

/** By their number in cache.proto. A cause that a later server adds is still a removal. */
const CAUSES: RemovalCause[] = ["removed", "evicted", "expired", "removed", "replaced", "cleared"];
const NOT_CONNECTED = "not connected before the deadline";

interface Request {
  prefix: string;
  includeValues?: boolean;
}

/** Resolves once the server has begun to note removals. */
export async function openWatch(
  session: Session,
  request: Request,
  timeoutMs: number,
): Promise<Watch> {
  const startedAt = now();
  if (session.hasNamedCache) await session.confirm(timeoutMs);
  const [{ monitor }, grace] = [session.pipeline(undefined), graceMs(timeoutMs)];
  let [events, since, leftMs] = [new Events(session, request), now(), timeoutMs];
  if (session.hasNamedCache) leftMs -= since - startedAt;
  for (;;) {
    const [stepMs, stepAt] = [Math.min(leftMs, grace), now()];
    const isOver = leftMs <= 0 || monitor.isDownFor(undefined, timeoutMs, stepAt);
    await events.change(isOver ? 0 : stepMs);
    if (events.isOpen) return events.watch();
    if (events.status) throw errorOf(events.status);
    if (isOver || events.isStranded) events.close();
    if (isOver) throw monitor.cause(undefined) ?? new UnavailableError(NOT_CONNECTED);
    // What a step takes beyond its time was lost to a blocked event loop, and does not count.
    const tookMs = Math.min(now() - stepAt, stepMs);
    [since, leftMs] = [since + (now() - stepAt - tookMs), leftMs - tookMs];
    if (events.isStranded) events = new Events(session, request);
    else monitor.doubt(undefined, since, grace);
  }
}

/** One Watch call, and the events that have come and are not yet read. */
class Events {
  isOpen = false;
  /** Its connection has been replaced. */
  isStranded = false;
  status: Status | undefined;
  #isClosed = false;
  #unread: WatchEvent[] = [];
  readonly #waiting = new Set<() => void>();
  readonly #call: Call;

  constructor(session: Session, request: Request) {
    const connection = session.connection();
    const onStranded = () => {
      this.isStranded = true;
      this.#wake();
    };
    this.#call = new Call(connection, "Watch", undefined, {
      onOpen: () => {
        this.isOpen = true;
        this.#wake();
      },
      onMessage: (bytes) => {
        this.#unread.push(...eventsOf(watchResponse.decode(bytes)));
        this.#call.pause();
        this.#wake();
      },
      onEnd: (status) => {
        session.onClose.delete(this.close);
        connection.onReplaced.delete(onStranded);
        this.status =
          status.code === Code.OK ? { ...status, message: "the watch has ended" } : status;
        this.#wake();
      },
    });
    session.onClose.add(this.close);
    connection.onReplaced.add(onStranded);
    this.#call.finish(watchRequest.encode(request));
  }

  watch(): Watch {
    return { [Symbol.asyncIterator]: () => this.#read(), close: this.close };
  }

  readonly close = (): void => {
    this.#isClosed = true;
    this.#call.cancel("the watch is closed");
  };

  /** Resolves once anything happens, or after `ms`. */
  async change(ms?: number): Promise<void> {
    await new Promise<void>((resolve) => {
      const timer = ms === undefined ? undefined : after(ms, resolve);
      this.#waiting.add(() => {
        clearTimeout(timer);
        resolve();
      });
    });
  }

  #wake(): void {
    for (const wake of this.#waiting) wake();
    this.#waiting.clear();
  }

  async *#read(): AsyncGenerator<WatchEvent> {
    try {
      while (!this.#isClosed) {
        if (this.#unread.length > 0) {
          yield* this.#unread.splice(0);
        } else if (this.status) {
          throw errorOf(this.status);
        } else {
          const changed = this.change();
          this.#call.resume();
          await changed;
        }
      }
    } finally {
      // For a loop that is left early.
      this.#call.cancel("the watch has ended");
    }
  }
}

function* eventsOf({ cause, entry, dropped }: WatchResponse): Generator<WatchEvent> {
  if (toNumber(dropped) > 0) yield { type: "missed", count: toNumber(dropped) };
  if (entry) {
    const value = entry.payload && valueOf(entry);
    yield { type: "removal", key: entry.key, cause: CAUSES[cause] ?? "removed", value };
  }
}
