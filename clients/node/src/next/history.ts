// When each tag was last revalidated, in one small entry.
//
// Routes share data, and revalidatePath must reach the data that its path reads, even if another
// route stored it and so it lacks that path's tag. An entry for each tag would not do: once that was
// evicted, old data would count as fresh again. If this one is evicted, such data is loaded anew.
//
// The entry is a random id, a count of the revalidations, and for each bucket of tags, the count at
// its last one. Tags that share a bucket cost a needless load, and never a stale value.

import { randomBytes } from "node:crypto";

import type { Client } from "../client";
import { NEVER } from "../never";
import { slot } from "../slot";

const KEY = "next:history";
const [ID_BYTES, BUCKETS] = [8, 512];
const [COUNT_AT, BUCKETS_AT] = [ID_BYTES, ID_BYTES + 4];
const BYTES = BUCKETS_AT + 4 * BUCKETS;
const MAX_TRIES = 10;

/** A history's id and count, in hex. */
export type Position = string;
/** It counts as before every revalidation. */
export const UNKNOWN: Position = "";

export function earlier(one: Position, other: Position): Position {
  const [first, second] = [Buffer.from(one, "hex"), Buffer.from(other, "hex")];
  if (one === UNKNOWN || !isOfSameHistory(first, second)) return UNKNOWN;
  return first.readUInt32LE(COUNT_AT) <= second.readUInt32LE(COUNT_AT) ? one : other;
}

export class History {
  private constructor(private readonly bytes: Buffer) {}

  /** Starts one if there is none. */
  static async read(client: Client): Promise<History> {
    const found = await client.get(KEY);
    if (found?.length === BYTES) return new History(found);
    const fresh = Buffer.concat([randomBytes(ID_BYTES)], BYTES);
    const { previous } = await client.swap(KEY, fresh, { ttlMs: NEVER, ifAbsent: !found });
    return new History(previous?.value?.length === BYTES && !found ? previous.value : fresh);
  }

  static async add(client: Client, tags: string[]): Promise<void> {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const old = await client.get(KEY);
      if (old === undefined) return;
      if (old?.length !== BYTES || old.readUInt32LE(COUNT_AT) === 2 ** 32 - 1) break;
      const [bytes, count] = [Buffer.from(old), old.readUInt32LE(COUNT_AT) + 1];
      for (const at of [COUNT_AT, ...tags.map(placeOf)]) bytes.writeUInt32LE(count, at);
      if (await client.put(KEY, bytes, { ttlMs: NEVER, ifEquals: old })) return;
    }
    // That counts as a revalidation of every tag.
    await client.remove(KEY);
  }

  get position(): Position {
    return this.bytes.toString("hex", 0, BUCKETS_AT);
  }

  /** Whether any of the tags may have been revalidated since `position`. */
  hasSince(position: Position | undefined, tags: string[]): boolean {
    if (tags.length === 0) return false;
    const then = Buffer.from(position ?? UNKNOWN, "hex");
    if (!isOfSameHistory(then, this.bytes)) return true;
    const count = then.readUInt32LE(COUNT_AT);
    return tags.some((tag) => this.bytes.readUInt32LE(placeOf(tag)) > count);
  }
}

function isOfSameHistory(one: Buffer, other: Buffer): boolean {
  return one.subarray(0, ID_BYTES).equals(other.subarray(0, ID_BYTES));
}

function placeOf(tag: string): number {
  return BUCKETS_AT + 4 * slot(tag, BUCKETS);
}
