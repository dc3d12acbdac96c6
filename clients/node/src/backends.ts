// What the frameworks' backends share.

import type { ClientOptions } from "./types";

/** A page waits for these calls. */
export const DEFAULT_TIMEOUT_MS = 500;

/**
 * Reports a write that failed, where the framework might hide it. Unlike a failed read, each one is
 * reported, since each may have left an old value in place.
 */
export function reportWrite({ onWarning }: ClientOptions, error: unknown): void {
  if (onWarning) onWarning(error);
  else {
    const message = `a write failed, so the cache may keep an old value: ${String(error)}`;
    process.emitWarning(message, "WarmcacheWarning");
  }
}
