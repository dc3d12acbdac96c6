// Keeping a key's calls in order when they change pipelines: the later ones wait for the earlier.

import { type Operation, nextNumber } from "./operation";

export interface Fenced {
  /** The operations whose callers wait, sent or not. */
  waiting(): Operation[];
  /** Some that were held may be sent now. */
  onOpened(): void;
}

/** Those of one pipeline. Each waits only for what is older than itself, so none waits in a circle. */
export class Fences {
  /** No operation with a higher number may be sent. */
  first = Infinity;
  readonly #closed = new Set<number>();
  readonly #watchers = new Map<number, () => void>();

  constructor(private readonly pipeline: Fenced) {}

  /** The calls from now on wait for those that `earlier` has now. */
  follow(earlier: Fences): void {
    const number = nextNumber();
    this.#closed.add(number);
    this.first = Math.min(this.first, number);
    earlier.afterPresentCalls(() => {
      this.#closed.delete(number);
      this.first = Math.min(...this.#closed);
      this.pipeline.onOpened();
      this.noteEnds();
    }, number);
  }

  afterPresentCalls(then: () => void, number = nextNumber()): void {
    this.#watchers.set(number, then);
    this.noteEnds();
  }

  /** For whenever a call may have ended. */
  noteEnds(): void {
    if (this.#watchers.size === 0) return;
    const oldest = this.pipeline.waiting().reduce((at, it) => Math.min(at, it.number), this.first);
    for (const [number, then] of this.#watchers) {
      if (number < oldest && this.#watchers.delete(number)) then();
    }
  }
}
