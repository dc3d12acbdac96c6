// Next.js's keys and tags as the server takes them. Its own can be longer, and more numerous.

import { createHash } from "node:crypto";

import { MAX_TAGS, MAX_TAG_BYTES } from "../tags";

const MAX_KEY_BYTES = 1024;

/** Every entry has it. */
export const ALL = "next:all";
/** It stands for the tags that an entry has no room for. Every revalidation invalidates it. */
export const TOO_MANY = "next:too-many";

export function keyName(key: string): string {
  return fit(key, MAX_KEY_BYTES);
}

export function tagName(tag: string): string {
  return fit(tag, MAX_TAG_BYTES);
}

export function entryTags(tags: string[]): string[] {
  const names = [...new Set([ALL, ...tags.map(tagName)])];
  return names.length <= MAX_TAGS ? names : [TOO_MANY, ...names.slice(0, MAX_TAGS - 1)];
}

function fit(text: string, maxBytes: number): string {
  if (text !== "" && text.isWellFormed() && Buffer.byteLength(text) <= maxBytes) return text;
  const hash = createHash("sha256").update(text, "utf16le").digest("base64url");
  return `${text.slice(0, 48).toWellFormed()}#${hash}`;
}
