// For a cluster: keeping a link at the primary among some nodes.
//
// It watches them all, so it hears of a new primary from that node itself, even while the old one
// is silent. Any node answers any call, so a wrong choice costs only time.

import { pauseMs } from "../backoff";
import { after, now, setImmediate } from "../clock";
import { Call } from "../transport/call";
import type { Connection } from "../transport/connection";
import type { Target } from "../transport/target";

/** A node that is there answers within this time. */
const NOTICE_MS = 250;
/**
 * An address that a cluster has named may be out of this client's reach for good. After this many
 * tries in vain, it is tried only this often.
 */
const [PATIENT_TRIES, SELDOM_MS] = [16, 10_000];
/** A HealthCheckRequest for the service that only the primary serves. */
const SERVICE = Buffer.from("warmcache.primary");
const REQUEST = Buffer.concat([Buffer.from([0x0a, SERVICE.length]), SERVICE]);
/** The second byte of a HealthCheckResponse. */
const [SERVING, NOT_SERVING] = [1, 2];

export interface FinderLink {
  dial(target: Target): Connection;
  moveTo(target: Target, connection: Connection): void;
}

export interface Wanted {
  /** A node of any other is not called. */
  readonly cluster: string;
  /** The nodes are of several shards, so one primary is as good as another. */
  readonly takesAny: boolean;
}

/** One watch of a node. */
interface Watched {
  readonly target: Target;
  readonly connection: Connection;
  /** Those of its node that are open. A node that is dropped and wanted again gets a new set. */
  readonly calls: Set<Call>;
  /** -1 unless it is the primary. */
  primarySince: number;
  /** A later watch of that node has been started. */
  isSuperseded: boolean;
  readonly call: Call;
}

export class Finder {
  readonly #nodes = new Map<Target, Set<Call>>();
  /** Those that have been answered. */
  readonly #watched = new Set<Watched>();
  #wanted: Wanted | undefined;
  #chosen: Watched | undefined;
  #isClosed = false;

  constructor(private readonly link: FinderLink) {}

  /** In place of those that it has watched so far. */
  watch(targets: Target[], wanted?: Wanted): void {
    this.#wanted = wanted;
    for (const [target, calls] of this.#nodes) {
      if (targets.includes(target)) continue;
      this.#nodes.delete(target);
      for (const call of [...calls]) call.cancel("it is not needed");
    }
    for (const target of targets) {
      if (this.#nodes.has(target)) continue;
      const calls = new Set<Call>();
      this.#nodes.set(target, calls);
      this.#watch(target, calls, 0);
    }
  }

  close(): void {
    this.#isClosed = true;
  }

  /** The chosen node is silent, and calls have found another way. They return once it answers. */
  noteDetour(): void {
    const chosen = this.#chosen;
    if (!chosen || chosen.isSuperseded || !this.#watched.has(chosen)) return;
    chosen.isSuperseded = true;
    this.#watch(chosen.target, chosen.calls, 0, chosen);
  }

  #watch(target: Target, calls: Set<Call>, failures: number, superseded?: Watched): void {
    if (this.#isClosed || this.#nodes.get(target) !== calls) return;
    const connection = this.link.dial(target);
    const call = new Call(connection, "HealthWatch", undefined, {
      onOpen: (headers) => {
        const isForeign = this.#wanted && headers["warmcache-cluster"] !== this.#wanted.cluster;
        if (isForeign) call.cancel("it is of another cluster");
      },
      onMessage: ([, status]) => {
        failures = 0;
        node.primarySince = status === SERVING ? now() : -1;
        if (status === SERVING || status === NOT_SERVING) this.#watched.add(node);
        this.#choose();
        superseded?.call.cancel("it is watched anew");
        superseded = undefined;
      },
      onEnd: () => {
        calls.delete(call);
        this.#watched.delete(node);
        this.#choose();
        if (node !== this.#chosen) connection.retire();
        if (node.isSuperseded) return;
        const isOutOfReach = failures >= PATIENT_TRIES && !this.#chosen && this.#wanted;
        after(isOutOfReach ? SELDOM_MS : pauseMs(failures + 1), () => {
          this.#watch(target, calls, failures + 1, superseded);
        }).unref();
      },
    });
    const node = { target, connection, calls, primarySince: -1, isSuperseded: false, call };
    calls.add(call);
    call.finish(REQUEST);
  }

  /** The latest primary. With none, it stays where it is for as long as that node is there. */
  #choose(): void {
    const before = this.#chosen;
    let best = before && this.#watched.has(before) ? before : undefined;
    if (best && best.primarySince >= 0 && !best.isSuperseded && this.#wanted?.takesAny) return;
    for (const node of this.#watched) {
      if (!best || node.primarySince > best.primarySince) best = node;
    }
    if (!best || best === before || this.#isClosed) return;
    this.#chosen = best;
    if (before) this.#severIfLost(before);
    this.link.moveTo(best.target, best.connection);
  }

  /** The writes that a frozen or cut-off node was sent would wait for it until their deadlines. */
  #severIfLost(left: Watched): void {
    const [{ connection }, { reads }] = [left, left.connection];
    // One that is closing in good order cannot be pinged.
    if (!connection.isUsable) return;
    void connection.ping();
    const check = () => {
      if (left !== this.#chosen && connection.reads === reads) {
        connection.destroy("another node has taken over");
      }
    };
    // An answer that came while the event loop was busy is read first.
    after(NOTICE_MS, () => setImmediate(check)).unref();
  }
}
