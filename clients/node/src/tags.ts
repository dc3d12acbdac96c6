// Invalidating tags, on one server or on every node of a tier.

import { OutcomeUnknownError, RejectedError } from "./errors";
import type { Session } from "./session";
import { Code } from "./transport/status";

export const MAX_TAGS = 128;
export const MAX_TAG_BYTES = 256;

/** As the server would. */
export function checkTags(tags: string[]): string[] {
  const invalid = (cause: string) => new RejectedError(cause, Code.INVALID_ARGUMENT);
  if (tags.length > MAX_TAGS) {
    throw invalid(`tags: at most ${MAX_TAGS} are taken, but ${tags.length} were given`);
  }
  tags.forEach((tag, index) => {
    const bytes = Buffer.byteLength(tag);
    if (bytes === 0 || bytes > MAX_TAG_BYTES) {
      throw invalid(`tags[${index}]: must be 1 to ${MAX_TAG_BYTES} bytes, but ${bytes} were given`);
    }
  });
  return tags;
}

export async function invalidate(
  session: Session,
  all: string[],
  timeoutMs: number,
): Promise<void> {
  const parts: string[][] = [];
  for (let at = 0; at < all.length; at += MAX_TAGS) {
    parts.push(checkTags(all.slice(at, at + MAX_TAGS)));
  }
  const calls = session.allSlots().flatMap((slot) =>
    parts.map((tags) => {
      const request = { tags, toEverySlot: slot !== undefined };
      return session.pipeline(slot).call("invalidateTags", request, timeoutMs);
    }),
  );
  const results = await Promise.allSettled(calls);
  const errors = results.flatMap((it): unknown[] => (it.status === "rejected" ? [it.reason] : []));
  if (errors.length === 0) return;
  const error = errors.find((it) => it instanceof OutcomeUnknownError) ?? errors[0];
  if (error instanceof OutcomeUnknownError || errors.length === results.length) throw error;
  throw new OutcomeUnknownError(`not all of it was done: ${(error as Error).message}`);
}
