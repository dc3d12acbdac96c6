// A client's connection, which is made again when it breaks and replaced when it goes silent.

import { Connection } from "../transport/connection";
import type { Target } from "../transport/target";
import { Finder, type Wanted } from "./finder";

export class Link {
  #current: Connection | undefined;
  readonly #open = new Set<Connection>();

  #target: Target;
  #targets: Target[];
  readonly #finder = new Finder(this);
  /** Told when calls go to another node of a cluster. */
  onMoved: (() => void) | undefined;
  /** Told once, when a node that it watches has first answered. */
  onFound: (() => void) | undefined;

  constructor(readonly seeds: [Target, ...Target[]]) {
    [this.#target, this.#targets] = [seeds[0], seeds];
  }

  current(): Connection {
    if (this.#current?.isUsable) return this.#current;
    // Only now, since its connections keep the process alive.
    if (this.#targets === this.seeds && this.seeds.length > 1) this.#finder.watch(this.seeds);
    return (this.#current = this.dial());
  }

  /** From now on it leads to one of these nodes, or if they are silent by way of a seed. */
  leadTo(nodes: Target[], wanted: Wanted): void {
    this.#targets = [...new Set([...nodes, ...this.seeds])];
    this.#finder.watch(nodes, wanted);
  }

  /** Another connection, by default to the same address. */
  dial(target = this.#target): Connection {
    const connection = new Connection(target, () => this.#open.delete(connection));
    this.#open.add(connection);
    return connection;
  }

  /** In a cluster it is to each node in turn, since any may reach the primary. */
  dialNext(): Connection {
    const next = (this.#targets.indexOf(this.#target) + 1) % this.#targets.length;
    return this.dial((this.#target = this.#targets[next] ?? this.#target));
  }

  /** For a connection that has gone silent. */
  replace(connection: Connection): void {
    this.#use(connection);
    this.#finder.noteDetour();
  }

  moveTo(target: Target, connection: Connection): void {
    this.#target = target;
    this.#use(connection);
    this.onMoved?.();
    this.onFound?.();
    this.onFound = undefined;
  }

  #use(connection: Connection): void {
    const old = this.#current;
    this.#current = connection;
    old?.retire();
  }

  close(): void {
    this.#finder.close();
    for (const connection of this.#open) connection.destroy("the client is closed");
  }
}
