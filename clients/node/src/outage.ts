/** Failures that are further apart belong to different outages. */
const MEMORY_MS = 60_000;

/** How long a client's streams have been failing to open, over all its slots. */
export class Outage {
  #began = 0;
  #latest = -Infinity;

  /** As far as it has been seen. */
  get lengthMs(): number {
    return this.#isOn ? this.#latest - this.#began : 0;
  }

  /** For an attempt that had led nowhere `since` then. */
  noteFailure(since: number): void {
    if (!this.#isOn) this.#began = since;
    this.#latest = performance.now();
  }

  end(): void {
    this.#latest = -Infinity;
  }

  get #isOn(): boolean {
    return performance.now() - this.#latest < MEMORY_MS;
  }
}
