// The store during `next build`, which must need no server and leave the live site's entries alone.

import { deserialize, serialize } from "node:v8";

import type { Found, Item, Store } from "./store";

const MAX_BYTES = 64 << 20;

/** It only keeps the pages of one build process from fetching the same data again. */
export class BuildStore implements Store {
  readonly #values = new Map<string, Buffer>();
  #bytes = 0;

  read<T>(key: string): Promise<Found<T>> {
    const bytes = this.#values.get(key);
    return Promise.resolve({ value: bytes && (deserialize(bytes) as T), ticket: { takenAt: 0 } });
  }

  write(key: string, { value }: Item): Promise<boolean> {
    const bytes = serialize(value);
    const fits = this.#bytes + bytes.length <= MAX_BYTES;
    if (fits) {
      this.#values.set(key, bytes);
      this.#bytes += bytes.length;
    }
    return Promise.resolve(fits);
  }

  remove(key: string): Promise<void> {
    this.#values.delete(key);
    return Promise.resolve();
  }

  revalidate(): Promise<void> {
    this.#values.clear();
    return Promise.resolve();
  }
}
