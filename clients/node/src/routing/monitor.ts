// What a client knows of outages. It probes for as long as any slot is in doubt.

import { pauseMs } from "../backoff";
import { type Timer, after, clearTimeout, now } from "../clock";
import type { UnavailableError } from "../errors";
import type { Link } from "./link";
import { Outages, type Slot } from "./outages";
import { Probes } from "./probes";

export class Monitor {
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
        else if (outages.isSuspect(slot)) outages.noteFailure(slot, now(), failure, now());
        this.#probes.send(outages.sweep(now()));
        if (outages.isEmpty) this.#stop();
      },
      onReconnected: () => {
        this.#probes.send(outages.all());
      },
    });
  }

  /** Any reply counts, even a refusal or one that comes too late. */
  noteAnswer(slot: Slot, time: number): void {
    if (!this.#outages.isEmpty) this.#outages.noteAnswer(slot, time);
  }

  /** The node has given no answer `since` then. There is no `cause` for silence. */
  noteFailure(slot: Slot, since: number, cause?: UnavailableError): void {
    this.#outages.noteFailure(slot, since, cause, now());
    this.#start();
  }

  /** A stream that worked has ended. A probe finds out whether the node went with it. */
  doubt(slot: Slot): void {
    this.#outages.doubt(slot, now());
    this.#start();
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

  #start(): void {
    if (!this.#isClosed) this.#timer ??= after(0, this.#round).unref();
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
    this.#timer = after(pauseMs(++this.#rounds), this.#round).unref();
    this.#probes.dialIfSilent();
    this.#probes.send(this.#outages.round(now()));
  };
}
