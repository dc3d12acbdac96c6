// Time as Next.js keeps it.

import { performance } from "node:perf_hooks";

import { now } from "../clock";

/** Next.js looks at its clock a moment after we do. */
const MARGIN_MS = 100;

export function timestamp(): number {
  return performance.timeOrigin + now();
}

/** Whether Next.js may find that `seconds` have passed since `start`. */
export function isPast(start: number, seconds: number | false | undefined): boolean {
  return typeof seconds === "number" && timestamp() + MARGIN_MS > start + seconds * 1000;
}
