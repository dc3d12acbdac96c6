// How old the data inside a result may be.
//
// Next.js lets a render reuse the result of a "use cache" function without asking the handler: one
// that its request got earlier, or a call that another request began. So a result can hold data from
// before its own lease. Next.js does pass a result's tags on to whatever is made from it. Each result
// therefore gets a mark: a tag with the history's position from before its data was read.

import { type Position, UNKNOWN } from "./history";

const PREFIX = "warmcache:read-at:";

export function mark(position: Position | undefined): string {
  return PREFIX + (position ?? UNKNOWN);
}

export function withoutMarks(tags: string[]): string[] {
  return tags.filter((tag) => !tag.startsWith(PREFIX));
}

export function marksIn(tags: string[]): Position[] {
  return tags.filter((tag) => tag.startsWith(PREFIX)).map((tag) => tag.slice(PREFIX.length));
}
