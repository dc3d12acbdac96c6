// The calls of "use cache" functions that have lately ended in this process.
//
// Next.js lets a render join a call that another request began. So a result can hold data from
// before its own lease, and the lease alone does not show that it is fresh.

import type { Ticket } from "./store";
import { timestamp } from "./time";

const MAX_CALLS = 1000;

export class SharedCalls {
  /** In the order of their ends, and also of their starts. */
  readonly #calls: { ticket: Ticket; endedAt: number }[] = [];

  add(ticket: Ticket): void {
    const calls = this.#calls;
    // A call that began no later and has ended later stands for these.
    while ((calls.at(-1)?.ticket.takenAt ?? -Infinity) >= ticket.takenAt) calls.pop();
    calls.push({ ticket, endedAt: timestamp() });
    const [first, second] = calls;
    if (first && second && calls.length > MAX_CALLS) {
      calls.splice(0, 2, { ticket: first.ticket, endedAt: second.endedAt });
    }
  }

  /** Of the earliest call that was already running when `ticket` was taken, if there was one. */
  before({ takenAt }: Ticket): Ticket | undefined {
    const ticket = this.#calls.find((call) => call.endedAt >= takenAt)?.ticket;
    return ticket && ticket.takenAt < takenAt ? ticket : undefined;
  }
}
