// What a server can do that an earlier one would ignore in silence.

import type { IncomingHttpHeaders } from "node:http2";

import { ConfigError } from "../errors";
import type { IncrementRequest, Kind, PutRequest, Requests } from "../messages";

/** Each is a bit, in this order. */
const FEATURES = [
  ["caches", "named caches"],
  ["tags", "tags"],
  ["no-expiry", "entries that never expire, whatever the default TTL"],
  ["if-present", "incrementing a key only if it is present"],
  ["cluster", "clusters"],
] as const;
export const [CACHES, TAGS, NO_EXPIRY, IF_PRESENT, CLUSTER] = [1, 2, 4, 8, 16];
export const ALL_FEATURES = 2 ** FEATURES.length - 1;
/** All that `needsOf` can give. */
export const OF_ANY_CALL = TAGS | NO_EXPIRY | IF_PRESENT;

/** From the headers of a Pipeline's response. */
export function featuresIn(headers: IncomingHttpHeaders): number {
  const listed = String(headers["warmcache-features"]).split(",");
  return FEATURES.reduce((all, [name], bit) => all | (listed.includes(name) ? 1 << bit : 0), 0);
}

export function needsOf<K extends Kind>(kind: K, request: Requests[K]): number {
  if (kind === "invalidateTags") return TAGS;
  if (kind !== "put" && kind !== "increment") return 0;
  const { tags, noExpiry, ifPresent } = request as PutRequest & IncrementRequest;
  return (tags?.length ? TAGS : 0) | (noExpiry ? NO_EXPIRY : 0) | (ifPresent ? IF_PRESENT : 0);
}

/** Undefined if the server has all that is needed. */
export function refusal(features: number, needs: number): ConfigError | undefined {
  if (needs & ~features & CLUSTER) {
    return new ConfigError(
      "several addresses must be the nodes of one cluster, but this server was started without " +
        "--cluster, so nothing was sent",
    );
  }
  const missing = FEATURES.find((_, bit) => (needs & ~features & (1 << bit)) !== 0);
  const advice = "so nothing was sent; upgrade it";
  return missing && new ConfigError(`the server is too old for ${missing[1]}, ${advice}`);
}
