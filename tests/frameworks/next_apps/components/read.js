import { cacheLife, cacheTag } from "next/cache";

import { query } from "./origin";

export async function read(name) {
  "use cache";
  cacheTag(name);
  cacheLife("max");
  return query(name);
}
