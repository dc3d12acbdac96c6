// A client's connection, which is made again when it breaks and replaced when it goes silent.

import { Connection } from "../transport/connection";
import type { Target } from "../transport/target";

export class Link {
  #current: Connection | undefined;
  readonly #open = new Set<Connection>();

  constructor(private readonly target: Target) {}

  current(): Connection {
    if (!this.#current?.isUsable) this.#current = this.dial();
    return this.#current;
  }

  /** Another connection to the same address. */
  dial(): Connection {
    const connection = new Connection(this.target, () => this.#open.delete(connection));
    this.#open.add(connection);
    return connection;
  }

  replace(connection: Connection): void {
    const old = this.#current;
    this.#current = connection;
    old?.retire();
  }

  close(): void {
    for (const connection of this.#open) connection.destroy("the client is closed");
  }
}
