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

  replace(connection: Connection): void {
    const old = this.#current;
    this.#current = connection;
    old?.retire();
  }

  moveTo(target: Target, connection: Connection): Connection | undefined {
    const old = this.#current;
    this.#target = target;
    this.replace(connection);
    this.onMoved?.();
    return old;
  }

  close(): void {
    this.#finder?.close();
    for (const connection of this.#open) connection.destroy("the client is closed");
  }
}
