import { cacheLife, cacheTag } from "next/cache";

import { query } from "./origin";

export async function read(name) {
  "use cache";
  cacheTag(name);
  cacheLife("max");
  return query(name);
}

// It has no tag but that of the function which it calls.
export async function wrap(name) {
  "use cache";
  cacheLife("max");
  const [text] = await Promise.all([read(name), query("wrapping")]);
  await query("wrapped");
  return text;
}
