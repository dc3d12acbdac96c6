// A client's connection, which is made again when it breaks and replaced when it goes silent.

import { Connection } from "../transport/connection";
import type { Target } from "../transport/target";
import { Finder } from "./finder";

export class Link {
  #current: Connection | undefined;
  readonly #open = new Set<Connection>();

  #target: Target;
  #finder: Finder | undefined;
  /** Told when calls go to another node of a cluster. */
  onMoved: (() => void) | undefined;

  constructor(private readonly targets: [Target, ...Target[]]) {
    this.#target = targets[0];
  }

  current(): Connection {
    if (this.#current?.isUsable) return this.#current;
    // Only now, since its connections keep the process alive.
    if (this.targets.length > 1) this.#finder ??= new Finder(this, this.targets);
    return (this.#current = this.dial());
  }

  /** Another connection, by default to the same address. */
  dial(target = this.#target): Connection {
    const connection = new Connection(target, () => this.#open.delete(connection));
    this.#open.add(connection);
    return connection;
  }

  /** In a cluster it is to each node in turn, since any may reach the primary. */
  dialNext(): Connection {
    const next = (this.targets.indexOf(this.#target) + 1) % this.targets.length;
    return this.dial((this.#target = this.targets[next] ?? this.#target));
  }

  /** For a connection that has gone silent. */
  replace(connection: Connection): void {
    this.#use(connection);
    this.#finder?.noteDetour();
  }

  moveTo(target: Target, connection: Connection): void {
    this.#target = target;
    this.#use(connection);
    this.onMoved?.();
  }

  #use(connection: Connection): void {
    const old = this.#current;
    this.#current = connection;
    old?.retire();
  }

  close(): void {
    this.#finder?.close();
    for (const connection of this.#open) connection.destroy("the client is closed");
  }
}
