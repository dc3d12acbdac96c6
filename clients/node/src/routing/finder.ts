// For a client with several addresses: finding the cluster's primary.
//
// It watches every node, so it hears of a new primary from that node itself, even while the old one
// is silent. Any node answers any call, so a wrong choice costs only time.

import { pauseMs } from "../backoff";
import { after, now } from "../clock";
import { Call } from "../transport/call";
import type { Connection } from "../transport/connection";
import type { Target } from "../transport/target";

/** A primary that has given way says so within this time of the next one's taking over. */
const NOTICE_MS = 250;
/** A HealthCheckRequest for the service that only the primary serves. */
const SERVICE = Buffer.from("warmcache.primary");
const REQUEST = Buffer.concat([Buffer.from([0x0a, SERVICE.length]), SERVICE]);
/** The second byte of a HealthCheckResponse. */
const [SERVING, NOT_SERVING] = [1, 2];

export interface FinderLink {
  dial(target: Target): Connection;
  moveTo(target: Target, connection: Connection): void;
}

/** A node whose watch is open. */
interface Watched {
  readonly target: Target;
  readonly connection: Connection;
  /** -1 unless it is the primary. */
  primarySince: number;
  /** A later watch of that node has been started. */
  isSuperseded: boolean;
  readonly call: Call;
}

export class Finder {
  readonly #watched = new Set<Watched>();
  #chosen: Watched | undefined;
  #isClosed = false;

  constructor(
    private readonly link: FinderLink,
    targets: Target[],
  ) {
    for (const target of targets) this.#watch(target, 0);
  }

  close(): void {
    this.#isClosed = true;
  }

  /** The chosen node is silent, and calls have found another way. They return once it answers. */
  noteDetour(): void {
    const chosen = this.#chosen;
    if (!chosen || chosen.isSuperseded || !this.#watched.has(chosen)) return;
    chosen.isSuperseded = true;
    this.#watch(chosen.target, 0, chosen);
  }

  #watch(target: Target, failures: number, superseded?: Watched): void {
    if (this.#isClosed) return;
    const connection = this.link.dial(target);
    const call = new Call(connection, "HealthWatch", undefined, {
      onMessage: ([, status]) => {
        failures = 0;
        node.primarySince = status === SERVING ? now() : -1;
        if (status === SERVING || status === NOT_SERVING) this.#watched.add(node);
        this.#choose();
        superseded?.call.cancel("it is watched anew");
        superseded = undefined;
      },
      onEnd: () => {
        this.#watched.delete(node);
        this.#choose();
        if (node !== this.#chosen) connection.retire();
        if (node.isSuperseded) return;
        after(pauseMs(failures + 1), () => {
          this.#watch(target, failures + 1, superseded);
        }).unref();
      },
    });
    const node: Watched = { target, connection, primarySince: -1, isSuperseded: false, call };
    call.finish(REQUEST);
  }

  /** The latest primary. With none, it stays where it is for as long as that node is there. */
  #choose(): void {
    const before = this.#chosen;
    let best = before && this.#watched.has(before) ? before : undefined;
    for (const node of this.#watched) {
      if (!best || node.primarySince > best.primarySince) best = node;
    }
    if (!best || best === before || this.#isClosed) return;
    this.#chosen = best;
    this.link.moveTo(best.target, best.connection);
    if (!before) return;
    // A node that still passes for the primary is frozen or cut off. The writes that it was sent
    // would wait for it until their deadlines.
    after(NOTICE_MS, () => {
      if (before !== this.#chosen && this.#watched.has(before) && before.primarySince >= 0) {
        before.connection.destroy("another node has taken over");
      }
    }).unref();
  }
}
