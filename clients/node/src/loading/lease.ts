// A lease that has been granted: renewing it while its loader runs, and giving it up.

import { type Timer, after, clearTimeout, now } from "../clock";
import { duration } from "../convert";
import type { Long } from "../messages";
import type { Session } from "../session";

/** A loader that hangs must not keep its key out of the cache for good. */
const LONGEST_RENEWAL_MS = 300_000;

export class Lease {
  #timer: Timer | undefined;
  /** When the server first said that it no longer stood. */
  #refusedAt = Infinity;

  constructor(
    private readonly session: Session,
    private readonly timeoutMs: number,
    private readonly key: string,
    readonly token: Long,
    readonly ms: number,
    private renewedAt: number,
  ) {
    session.onClose.add(this.#onClose);
    this.#keepRenewing(now() + LONGEST_RENEWAL_MS);
  }

  /** For one that no longer stands: whether its time ran out, as against a write ending it. */
  get hasLapsed(): boolean {
    return Math.min(this.#refusedAt, now()) - this.renewedAt >= this.ms;
  }

  /** Gives whether it is known to stand. */
  async renew(): Promise<boolean> {
    const request = { key: this.key, leaseToken: this.token, lease: duration(this.ms) };
    const sentAt = now();
    try {
      const { renewed } = await this.session.call("renewLease", request, this.timeoutMs);
      if (renewed) this.renewedAt = sentAt;
      else this.#refusedAt = Math.min(this.#refusedAt, now());
      return renewed;
    } catch {
      return false;
    }
  }

  async release(): Promise<void> {
    try {
      const request = { key: this.key, leaseToken: this.token };
      await this.session.call("releaseLease", request, this.timeoutMs);
    } catch {
      // It ends by itself.
    }
  }

  /** Stops looking after it. */
  end(): void {
    clearTimeout(this.#timer);
    this.session.onClose.delete(this.#onClose);
  }

  readonly #onClose = (): void => {
    this.end();
    void this.release();
  };

  #keepRenewing(until: number): void {
    this.#timer = after(this.ms / 3, () => {
      if (now() >= until || this.#refusedAt < Infinity) return;
      void this.renew();
      this.#keepRenewing(until);
    }).unref();
  }
}
