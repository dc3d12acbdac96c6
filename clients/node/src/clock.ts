// The real clock and timers. A user's tests may fake the global ones, but the network goes on.

import { performance } from "node:perf_hooks";
import * as timers from "node:timers";
import { callbackify } from "node:util";

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

const { setTimeout } = timers;
export const { clearTimeout, setImmediate } = timers;
export const now = performance.now.bind(performance);

export type Timer = NodeJS.Timeout;

export function after(ms: number, callback: () => void): Timer {
  return setTimeout(callback, Math.min(Math.max(Math.ceil(ms), 1), LONGEST_TIMER_MS));
}

/** Calls back once all the promises that are ready have run. It uses the real process.nextTick. */
export const soon: (callback: () => void) => void = callbackify(() => Promise.resolve());
