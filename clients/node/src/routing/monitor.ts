// What a client knows of outages. It probes for as long as any slot is in doubt.

import { pauseMs } from "../backoff";
import { type Timer, after, clearTimeout, now } from "../clock";
import type { UnavailableError } from "../errors";
import type { Link } from "./link";
import { Outages, type Slot } from "./outages";
import { Probes } from "./probes";

export class Monitor {
  /** Told whenever a server says that it is in a cluster. */
  onCluster: (() => void) | undefined;
  readonly #outages: Outages;
  readonly #probes: Probes;
  #timer: Timer | undefined;
  #rounds = 0;
  #isClosed = false;

  constructor(
    readonly link: Link,
    slots: number | undefined,
  ) {
    const outages = (this.#outages = new Outages(slots));
    this.#probes = new Probes(link, {
      onFinding: (slot, failure) => {
        // A failure does not count if a call has been answered since the probe was sent.
        if (!failure) outages.noteAnswer(slot, now());
        else if (outages.isSuspect(slot)) outages.noteFailure(slot, failure, now());
        this.#probes.send(outages.urgent(now()));
        if (outages.isEmpty) this.#stop();
      },
      onReconnected: () => {
        this.#probes.send(outages.all());
      },
    });
    link.onMoved = () => {
      this.#probes.clear();
      this.#probes.send(outages.all());
    };
  }

  /** Any reply counts, even a refusal or one that comes too late. */
  noteAnswer(slot: Slot, time: number): void {
    if (!this.#outages.isEmpty) this.#outages.noteAnswer(slot, time);
  }

  /** An attempt to reach the node has just failed. */
  noteFailure(slot: Slot, cause: UnavailableError): void {
    this.#outages.noteFailure(slot, cause, now());
    this.#probe();
  }

  /** The node has given no answer `since` then. It has `graceMs` to answer a probe. */
  doubt(slot: Slot, since: number, graceMs: number): void {
    this.#outages.doubt(slot, since, graceMs, now());
    this.#probe();
  }

  isDownFor(slot: Slot, timeoutMs: number, time: number): boolean {
    return !this.#outages.isEmpty && this.#outages.isDownFor(slot, timeoutMs, time);
  }

  cause(slot: Slot): UnavailableError | undefined {
    return this.#outages.cause(slot);
  }

  close(): void {
    this.#isClosed = true;
    this.#stop();
    this.link.close();
  }

  #probe(): void {
    if (this.#isClosed) return;
    if (this.#timer) this.#probes.send(this.#outages.urgent(now()));
    else this.#round();
  }

  #stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#rounds = 0;
    this.#probes.clear();
  }

  readonly #round = (): void => {
    if (this.#outages.isEmpty) {
      this.#stop();
      return;
    }
    const pause = pauseMs(++this.#rounds);
    this.#timer = after(pause, this.#round).unref();
    this.#probes.dialIfSilent();
    this.#probes.send(this.#outages.round(pause, now()));
  };
}
