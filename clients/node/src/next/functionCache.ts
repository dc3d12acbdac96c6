// One of Next.js's `cacheHandlers`: the results of "use cache" functions.

import { buffer } from "node:stream/consumers";

import { after, clearTimeout } from "../clock";
import { type Position, UNKNOWN, earlier } from "./history";
import { mark, withoutMarks } from "./marks";
import { keyName } from "./names";
import type { Store, Ticket } from "./store";
import { isPast, timestamp } from "./time";

const MAX_READS = 10_000;
/** A call that began later than this after a read does not come from that read. */
const LONGEST_GAP_MS = 1000;
/** How long a get waits for the set of its key. */
const LONGEST_WAIT_MS = 5000;

export interface Entry<Value = ReadableStream<Uint8Array>> {
  value: Value;
  tags: string[];
  /** When the function was called. */
  timestamp: number;
  /** In seconds. */
  revalidate: number;
  expire: number;
}

/** The reads of one key that had the same lease. */
interface Reads {
  ticket: Ticket;
  softTags: string[];
  /** Of the first miss in their requests, since a call can reuse what that one loaded. */
  position: Position;
  lastAt: number;
}

/** Next.js has one for all requests, so only the time tells which read a set belongs to. */
export class FunctionCache {
  readonly #reads = new Map<string, Reads>();
  /** Each request has one array of soft tags. */
  readonly #firstMisses = new WeakMap<string[], Position>();
  readonly #sets = new Map<string, Promise<void>>();

  constructor(private readonly store: Store) {}

  async get(name: string, softTags: string[]): Promise<Entry | undefined> {
    const key = keyOf(name);
    const set = this.#sets.get(key);
    if (set) await within(LONGEST_WAIT_MS, set);
    const {
      value: entry,
      position,
      ticket,
    } = await this.store.read<Entry<Buffer>>(key, {
      readerTags: softTags,
      isDue: (it) => isPast(it.timestamp, Math.min(it.revalidate, it.expire)),
    });
    if (ticket) this.#note(key, ticket, softTags);
    return (
      entry && { ...entry, value: streamOf(entry.value), tags: [...entry.tags, mark(position)] }
    );
  }

  async set(name: string, pending: Promise<Entry>): Promise<void> {
    const key = keyOf(name);
    const set = this.#set(key, pending);
    this.#sets.set(key, set);
    try {
      await set;
    } finally {
      if (this.#sets.get(key) === set) this.#sets.delete(key);
    }
  }

  async #set(key: string, pending: Promise<Entry>): Promise<void> {
    const entry = await pending;
    const reads = this.#reads.get(key);
    const isOnDemand = !reads || entry.timestamp > reads.lastAt + LONGEST_GAP_MS;
    const read = !isOnDemand && entry.timestamp >= reads.ticket.takenAt ? reads : undefined;
    // The renders that share this call read its tags from this same array.
    entry.tags.push(mark(read?.position));
    // Next.js reports the function's error to its caller.
    const bytes = await buffer(entry.value).catch(() => undefined);
    // It was called again with no read, so the entry that is there is out of date.
    if (isOnDemand) await this.store.remove(key);
    else if (read && bytes && entry.expire > 0) {
      const value = { ...entry, value: bytes, tags: withoutMarks(entry.tags) };
      const tags = [...entry.tags, ...read.softTags];
      await this.store.write(key, { value, tags, ttlMs: entry.expire * 1000 }, read.ticket);
      // The lease has ended, so another call with no read is one on demand.
      if (this.#reads.get(key)?.ticket === read.ticket) this.#reads.delete(key);
    }
  }

  #note(key: string, ticket: Ticket, softTags: string[]): void {
    const position = this.#firstMisses.get(softTags) ?? ticket.position ?? UNKNOWN;
    this.#firstMisses.set(softTags, position);
    const known = this.#reads.get(key);
    const reads =
      known && known.ticket.leaseToken === ticket.leaseToken
        ? { ...known, position: earlier(known.position, position) }
        : { ticket, softTags, position };
    this.#reads.delete(key);
    this.#reads.set(key, { ...reads, lastAt: timestamp() });
    for (const oldest of this.#reads.keys()) {
      if (this.#reads.size <= MAX_READS) break;
      this.#reads.delete(oldest);
    }
  }
}

function keyOf(name: string): string {
  // It holds the function's arguments, so it can be long, and is kept here for a while.
  return keyName(`next:function:${name}`);
}

function streamOf(bytes: Buffer): ReadableStream<Uint8Array> {
  return new ReadableStream({
    start(controller) {
      controller.enqueue(new Uint8Array(bytes));
      controller.close();
    },
  });
}

function within(ms: number, work: Promise<void>): Promise<void> {
  return new Promise((resolve) => {
    const timer = after(ms, resolve);
    void Promise.allSettled([work]).then(() => {
      clearTimeout(timer);
      resolve();
    });
  });
}
