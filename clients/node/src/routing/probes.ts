// Asking nodes for a sign of life, and finding a new connection when the present one is silent.

import { after, clearTimeout, now } from "../clock";
import { UnavailableError } from "../errors";
import { Call } from "../transport/call";
import type { Connection } from "../transport/connection";
import { Code, errorOf } from "../transport/status";
import type { Link } from "./link";
import type { Slot } from "./outages";

/** A frozen node answers a probe as soon as it runs again, so there is no hurry to send another. */
const LONGEST_PROBE_MS = 30_000;
/** TCP pauses for seconds between its own tries, so a machine that is back is found by a new one. */
const DIAL_INTERVAL_MS = 400;
const LONGEST_DIAL_INTERVAL_MS = 5000;
const LONGEST_DIAL_MS = 10_000;

export interface ProbeListener {
  /** `failure` is undefined if the node answered. */
  onFinding(slot: Slot, failure: UnavailableError | undefined): void;
  /** The link has a new connection, and the probes on the old one are forgotten. */
  onReconnected(): void;
}

/** The probes that have no answer yet. */
export class Probes {
  readonly #pending = new Map<Slot, Call>();
  /** The current connection at the last round, and its reads then. */
  #seen: [Connection, number] | undefined;
  /** The oldest, which a slow handshake needs, and the newest. */
  readonly #dials = new Set<Connection>();
  #dialIntervalMs = DIAL_INTERVAL_MS;
  #nextDial = 0;
  #hasPinged = false;

  constructor(
    private readonly link: Link,
    private readonly listener: ProbeListener,
  ) {}

  send(slots: Slot[]): void {
    for (const slot of slots) {
      if (this.#pending.has(slot)) continue;
      const call = probe(this.link.current(), slot, LONGEST_PROBE_MS, (failure) => {
        if (this.#pending.get(slot) !== call) return;
        this.#pending.delete(slot);
        this.listener.onFinding(slot, failure);
      });
      this.#pending.set(slot, call);
    }
  }

  /** Tries a new connection, if probes wait and nothing at all has come since the last round. */
  dialIfSilent(): void {
    const [current, isSilent] = [this.link.current(), this.#isSilent()];
    this.#seen = [current, current.reads];
    const dials = [...this.#dials];
    if (!isSilent || this.#pending.size === 0) {
      this.#hangUp(dials);
      this.#hasPinged = false;
      return;
    }
    // A proxy answers a ping itself, and so shows that only its node is silent.
    if (!this.#hasPinged) {
      this.#hasPinged = true;
      void current.ping();
      return;
    }
    if (now() < this.#nextDial) return;
    // A frozen server's machine queues each connection for it.
    const longer = Math.min(1.5 * this.#dialIntervalMs, LONGEST_DIAL_INTERVAL_MS);
    this.#dialIntervalMs = dials.at(-1)?.hasConnected ? longer : DIAL_INTERVAL_MS;
    this.#nextDial = now() + this.#dialIntervalMs;
    this.#hangUp(dials.slice(1));
    const dial = this.link.dialNext();
    this.#dials.add(dial);
    probe(dial, undefined, LONGEST_DIAL_MS, () => {
      this.#onDialled(dial);
    });
  }

  clear(): void {
    const calls = [...this.#pending.values()];
    this.#pending.clear();
    for (const call of calls) call.cancel("it is not needed");
    this.#hangUp([...this.#dials]);
    this.#nextDial = 0;
  }

  #isSilent(): boolean {
    const current = this.link.current();
    return this.#seen?.[0] === current && this.#seen[1] === current.reads;
  }

  #onDialled(dial: Connection): void {
    if (!this.#dials.has(dial)) return;
    // Even a proxy's error shows that the new connection works.
    if (dial.reads > 0 && dial.isUsable && this.#isSilent()) {
      this.#dials.delete(dial);
      this.clear();
      this.link.replace(dial);
      this.listener.onReconnected();
    } else {
      this.#hangUp([dial]);
    }
  }

  #hangUp(dials: Connection[]): void {
    for (const dial of dials) {
      this.#dials.delete(dial);
      dial.destroy("it is not needed");
    }
  }
}

/** An empty pipeline: it needs no key, reaches the slot's node through a proxy, and changes nothing. */
function probe(
  connection: Connection,
  slot: Slot,
  timeoutMs: number,
  onEnd: (failure: UnavailableError | undefined) => void,
): Call {
  const call = new Call(connection, "Pipeline", slot, {
    onEnd: (status) => {
      clearTimeout(timer);
      const error = status.code === Code.OK ? undefined : errorOf(status);
      onEnd(error instanceof UnavailableError ? error : undefined);
    },
  });
  const timer = after(timeoutMs, () => {
    call.cancel("it does not answer");
  }).unref();
  call.finish();
  return call;
}
