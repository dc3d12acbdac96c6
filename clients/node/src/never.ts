/** As a TTL: the entry never expires, whatever the cache's default. */
export const NEVER: unique symbol = Symbol.for("warmcache.NEVER");
