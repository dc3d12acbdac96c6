// Looks over a pipeline's calls while any wait: for deadlines, a silent node and a blocked loop.

import { type Timer, after, clearTimeout, now, setImmediate } from "../clock";
import type { Monitor } from "../routing/monitor";
import { type Slot, graceMs } from "../routing/outages";
import type { Operation } from "./operation";

const SWEEP_INTERVAL_MS = 25;
/** A sweep that is later than this shows that the event loop was blocked. */
const LONGEST_LAG_MS = 20;

export interface Watched {
  /** The operations whose callers wait, sent or not. */
  waiting(): Operation[];
  /** Gives up those that are due. */
  expire(isDue: (operation: Operation) => boolean): void;
}

export class Deadlines {
  #answeredAt = 0;
  #doubtedAt = 0;
  #flushedAt = 0;
  /** One for all the deadlines. */
  #timer: Timer | undefined;
  #sweepAt = Infinity;

  constructor(
    private readonly monitor: Monitor,
    private readonly slot: Slot,
    private readonly watched: Watched,
  ) {}

  add({ startedAt, timeoutMs }: Operation): void {
    this.#sweepBy(startedAt + Math.min(timeoutMs, SWEEP_INTERVAL_MS));
  }

  noteAnswer(time: number): void {
    this.#answeredAt = time;
    this.monitor.noteAnswer(this.slot, time);
  }

  /**
   * For each flush. If the sweep is late, it tells which writes have timed out and must not be sent.
   * One that was on its way when the loop was blocked gets its time back instead.
   */
  lateWrites(time: number): ((operation: Operation) => boolean) | undefined {
    const since = time - this.#sweepAt > LONGEST_LAG_MS ? this.#flushedAt : 0;
    this.#flushedAt = time;
    if (time < this.#sweepAt) return undefined;
    return (it) => it.isWrite && it.deadline <= time && it.startedAt >= since;
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  #sweepBy(time: number): void {
    if (time >= this.#sweepAt) return;
    clearTimeout(this.#timer);
    this.#sweepAt = time;
    // Replies that came while the event loop was busy are read first.
    this.#timer = after(time - now(), () => setImmediate(this.#sweep));
  }

  readonly #sweep = (): void => {
    const [time, waiting] = [now(), this.watched.waiting()];
    const lagMs = time - this.#sweepAt;
    this.#sweepAt = Infinity;
    for (const operation of waiting) {
      if (lagMs > LONGEST_LAG_MS) operation.noteLag(lagMs, time);
      this.#reportSilence(operation, time);
    }
    this.watched.expire(
      (it) => it.hasTimedOut(time) || this.monitor.isDownFor(this.slot, it.timeoutMs, time),
    );
    if (waiting.some((it) => !it.isOver)) this.#sweepBy(time + SWEEP_INTERVAL_MS);
  };

  #reportSilence({ owedSince, timeoutMs }: Operation, time: number): void {
    const since = Math.max(owedSince, this.#answeredAt);
    if (time - Math.max(since, this.#doubtedAt) < graceMs(timeoutMs)) return;
    this.#doubtedAt = time;
    this.monitor.doubt(this.slot, since, graceMs(timeoutMs));
  }
}
