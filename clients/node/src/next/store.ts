// What Next.js's two kinds of handler need of a place to keep their entries.

import type { Position } from "./history";

export const YEAR_MS = 365 * 24 * 3600 * 1000;

export interface Lookup<T> {
  /**
   * For data that routes share: the tags that this reader knows it by. They include those of the
   * reader's path, which the entry does not have if another route stored it.
   */
  readerTags?: string[];
  /** Whether Next.js will make the entry again although it is there. */
  isDue: (value: T) => boolean;
}

/** Taken before a render, to store its result unless that has been revalidated meanwhile. */
export interface Ticket {
  /** Undefined if the result cannot be stored. */
  readonly leaseToken?: string;
  /** The last revalidation before the render. */
  readonly position?: Position;
  readonly takenAt: number;
}

export interface Found<T> {
  value?: T;
  /** The last revalidation before the read, if the lookup had `readerTags`. */
  position?: Position;
  /** Set unless the value is there and is not due. */
  ticket?: Ticket;
}

export interface Item {
  value: unknown;
  /** With the marks of the results that it was made from. */
  tags: string[];
  ttlMs: number;
}

export interface Store {
  read<T>(key: string, lookup: Lookup<T>): Promise<Found<T>>;
  /** Gives whether it was stored. With no ticket, it always is. */
  write(key: string, item: Item, ticket: Ticket | undefined): Promise<boolean>;
  remove(key: string): Promise<void>;
  revalidate(tags: string[]): Promise<void>;
}
