// The callers of one client that wait for the same key. One at a time waits on the server, and the
// rest wait here for news.

import { after, clearTimeout } from "./clock";

export type News =
  /** Ask the server again. The reply that one waiter got could be older than another's call. */
  | { type: "changed" }
  /** A value that the cache would not take. Its lease still stood at `validAt`. */
  | { type: "loaded"; value: Buffer | null; validAt: number }
  | { type: "failed"; error: unknown };

/** One caller's place. */
export class Waiter {
  /** Ends whatever it is waiting for. */
  interrupt: (() => void) | undefined;
  news: News | undefined;

  constructor(readonly isWanted: (news: News) => boolean) {}

  /** Until it is interrupted, or for `ms`. */
  pause(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = after(ms, resolve);
      this.interrupt = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }
}

export class Waiters {
  /** In the order in which they came. It is the first one's turn to wait on the server. */
  readonly #queues = new Map<string, Set<Waiter>>();

  join(key: string, waiter: Waiter): void {
    this.#queues.set(key, (this.#queues.get(key) ?? new Set<Waiter>()).add(waiter));
  }

  leave(key: string, waiter: Waiter): void {
    const [queue, wasFirst] = [this.#queues.get(key), this.first(key) === waiter];
    queue?.delete(waiter);
    if (queue?.size === 0) this.#queues.delete(key);
    else if (wasFirst) this.first(key)?.interrupt?.();
  }

  first(key: string): Waiter | undefined {
    return this.#queues.get(key)?.values().next().value;
  }

  tell(key: string, news: News): void {
    for (const waiter of this.#queues.get(key) ?? []) {
      if (!waiter.isWanted(news)) continue;
      if (!waiter.news || waiter.news.type === "changed") waiter.news = news;
      waiter.interrupt?.();
    }
  }
}
