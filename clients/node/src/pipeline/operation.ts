// One request on a pipeline, and how long its caller waits.

import type { CacheError } from "../errors";
import type { Kind } from "../messages";

const LONGEST_EXTENSION_MS = 1000;
const WRITES: Kind[] = ["put", "remove", "setTtl", "increment", "invalidateTags"];

let latest = 0;

/** Tells which of two things came first, on any pipeline. */
export function nextNumber(): number {
  return ++latest;
}

export class Operation {
  readonly isWrite: boolean;
  /** Its caller no longer waits for it. */
  isOver = false;
  #deadline: number;
  /** For how long the event loop has been blocked, or the process frozen, since it began. */
  #lostMs = 0;
  #wasExtended = false;

  constructor(
    readonly kind: Kind,
    /** Its PipelineRequest. */
    readonly bytes: Buffer,
    /** The features that the server must have. */
    readonly needs: number,
    readonly startedAt: number,
    readonly timeoutMs: number,
    readonly resolve: (response: never) => void,
    readonly reject: (error: CacheError) => void,
    /** Gets a reply that comes once it is over. */
    readonly onLateReply: ((response: never) => void) | undefined,
    readonly number = nextNumber(),
  ) {
    this.isWrite = kind !== "get" && WRITES.includes(kind);
    this.#deadline = startedAt + timeoutMs;
  }

  get deadline(): number {
    return this.#deadline;
  }

  /** Since when the server has owed a reply, as far as this process could have read one. */
  get owedSince(): number {
    return this.startedAt + this.#lostMs;
  }

  noteLag(lagMs: number, now: number): void {
    this.#lostMs += Math.min(lagMs, now - this.startedAt);
  }

  /** At its deadline, it once gets back the time that was lost: its reply may be waiting unread. */
  hasTimedOut(now: number): boolean {
    if (now >= this.#deadline && this.#lostMs > 0 && !this.#wasExtended) {
      this.#deadline = now + Math.min(this.#lostMs, LONGEST_EXTENSION_MS);
      this.#wasExtended = true;
    }
    return now >= this.#deadline;
  }

  /** After a ping that took `pingMs`. With less than a round trip left, a write would be in doubt. */
  leaveRoundTrip(pingMs: number, now: number): void {
    this.#deadline = Math.max(this.#deadline, now + Math.min(2 * pingMs, this.timeoutMs));
  }

  /** Ends it, and gives a copy that its caller waits for instead. */
  again(): Operation {
    const { kind, bytes, needs, startedAt, timeoutMs, resolve, reject, onLateReply } = this;
    this.isOver = true;
    const ends = [resolve, reject, onLateReply] as const;
    return new Operation(kind, bytes, needs, startedAt, timeoutMs, ...ends, this.number);
  }
}
