// Allows each user five requests a minute, however many processes serve them.
// Usage: node rate_limiter.mjs [ADDR]

import { Client } from "warmcache";

const LIMIT = 5;
const WINDOW_MS = 60_000;

const cache = new Client(process.argv[2], { timeoutMs: 1000 });

/** The milliseconds until the user may try again, or 0 if this request is allowed. */
async function delayFor(user) {
  const key = `requests:${user}`;
  try {
    // The first request starts the window, and later ones leave its end as it is.
    if ((await cache.increment(key, 1, { ttlMs: WINDOW_MS })) <= LIMIT) return 0;
    return (await cache.peek(key))?.ttlMs ?? 0;
  } catch (error) {
    // A limiter that is down lets requests through here. One that guards logins should not.
    console.error(`the limit was not checked: ${error.message}`);
    return 0;
  }
}

for (let request = 1; request <= 8; request++) {
  const seconds = Math.ceil((await delayFor("user-7")) / 1000);
  console.log(`request ${request}: ${seconds ? `refused; try again in ${seconds} s` : "allowed"}`);
}
await cache.close();
