// Sends revalidations to the server, again and again until it has them. Next.js sends them after
// the code that asked has returned, so that code cannot try again.

import type { Client } from "../client";
import { type Timer, after, clearTimeout } from "../clock";
import { History } from "./history";
import { ALL, TOO_MANY, keyName, tagName } from "./names";

const RETRY_MS = 500;
/** With more than this unsent, everything is revalidated instead. */
const MAX_UNSENT = 10_000;

export class Revalidations {
  #tags = new Set<string>();
  #keys = new Set<string>();
  /** The round that is running or was asked for last. */
  #last: Promise<void> | undefined;
  #hasRoundWaiting = false;
  #retry: Timer | undefined;

  constructor(private readonly client: Client) {}

  /** Those that are added together share a round, as when each handler is told of one tag. */
  add({ tags = [], keys = [] }: { tags?: string[]; keys?: string[] }): Promise<void> {
    this.#keep(tags.map(tagName), keys.map(keyName));
    return this.#askForRound();
  }

  /** Undefined if the server has them all. */
  sent(): Promise<void> | undefined {
    return this.#unsent() > 0 ? this.#askForRound() : this.#last;
  }

  #unsent(): number {
    return this.#tags.size + this.#keys.size;
  }

  #keep(tags: string[], keys: string[]): void {
    for (const tag of tags) this.#tags.add(tag);
    for (const key of keys) this.#keys.add(key);
    if (this.#unsent() > MAX_UNSENT) [this.#tags, this.#keys] = [new Set([ALL]), new Set()];
  }

  #askForRound(): Promise<void> {
    if (this.#last && this.#hasRoundWaiting) return this.#last;
    this.#hasRoundWaiting = true;
    const round = Promise.allSettled([this.#last])
      .then(() => this.#runRound())
      .finally(() => {
        if (this.#last === round) this.#last = undefined;
      });
    return (this.#last = round);
  }

  async #runRound(): Promise<void> {
    const [tags, keys] = [[...this.#tags], [...this.#keys]];
    [this.#tags, this.#keys, this.#hasRoundWaiting] = [new Set(), new Set(), false];
    clearTimeout(this.#retry);
    try {
      if (tags.length > 0) await this.#send(tags);
      if (keys.length > 0) await this.client.removeMany(keys);
    } catch (error) {
      this.#keep(tags, keys);
      // The first failure was reported.
      this.#retry = after(RETRY_MS, () => void this.#askForRound().catch(() => undefined)).unref();
      throw error;
    }
  }

  async #send(tags: string[]): Promise<void> {
    const invalidate = () => this.client.invalidateTags([...tags, TOO_MANY]);
    // First, so that no hit on an old value comes with a position after this revalidation.
    await invalidate();
    await History.add(this.client, tags);
    // Again, for a page that has since been rendered from data that the history had yet to outdate.
    await invalidate();
  }
}
