// Which loads the running code is part of, so that a loader does not wait for itself.

import { AsyncLocalStorage } from "node:async_hooks";

/** A loader that calls itself without end has no stack to overflow, and would fill the memory. */
const DEEPEST = 16;

interface Frame {
  /** The address and the cache. */
  readonly place: string;
  readonly key: string;
  /** Work that the loader starts inherits its context, and may outlive it. */
  isOver: boolean;
}

const frames = new AsyncLocalStorage<Frame[]>();
let running = 0;

export function isInside(place: string, key: string): boolean {
  if (running === 0) return false;
  const depth = current().filter((it) => it.place === place && it.key === key).length;
  if (depth >= DEEPEST) throw new RangeError("a loader keeps asking for its own key");
  return depth > 0;
}

export async function inside<T>(place: string, key: string, work: () => T): Promise<Awaited<T>> {
  const frame = { place, key, isOver: false };
  running++;
  try {
    return await frames.run([...current(), frame], work);
  } finally {
    frame.isOver = true;
    // Before Node 24, it slows every promise in the process for as long as it is on.
    if (--running === 0) frames.disable();
  }
}

function current(): Frame[] {
  return frames.getStore()?.filter((it) => !it.isOver) ?? [];
}
