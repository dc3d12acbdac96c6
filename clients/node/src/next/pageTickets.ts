// The tickets of the pages that this process has lately missed.
//
// Next.js answers a miss with a fallback shell, and renders the page in the background. That page is
// stored through another handler than the one that missed it, and only the time connects the two.

import type { Ticket } from "./store";

const MAX_PAGES = 10_000;

export class PageTickets {
  /** `otherAt` is when the page last got a ticket with another lease. */
  readonly #latest = new Map<string, { ticket: Ticket; otherAt: number }>();
  #forgottenAt = -Infinity;

  add(key: string, ticket: Ticket): void {
    const known = this.#latest.get(key);
    const isSame = known?.ticket.leaseToken === ticket.leaseToken;
    const otherAt = (isSame ? known?.otherAt : known?.ticket.takenAt) ?? this.#forgottenAt;
    this.#latest.delete(key);
    this.#latest.set(key, { ticket, otherAt });
    for (const [oldest, it] of this.#latest) {
      if (this.#latest.size <= MAX_PAGES) break;
      this.#forgottenAt = it.ticket.takenAt;
      this.#latest.delete(oldest);
    }
  }

  /**
   * The ticket of a request that began at `start`, if it took one. It has no lease if there have been
   * several since, or an earlier render could be stored under a later lease.
   */
  since(start: number, key: string): Ticket | undefined {
    const known = this.#latest.get(key);
    if (!known || known.ticket.takenAt < start) return undefined;
    return known.otherAt < start ? known.ticket : { takenAt: start };
  }
}
