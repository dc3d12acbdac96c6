import { crc32 } from "node:zlib";

/** The number of slots in a sharded tier, unless all its clients and nodes agree on another. */
export const DEFAULT_SLOTS = 256;

/** The slot that a proxy or a cluster places a key by. */
export function slot(key: string, slots: number): number {
  return crc32(key) % slots;
}
