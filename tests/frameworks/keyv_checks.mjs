// What Keyv's suite misses, and cache-manager. KEYV names the package of the Keyv to use.

import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import { createRequire } from "node:module";
import { after, beforeEach, test } from "node:test";
import { setImmediate } from "node:timers/promises";

import { createCache } from "cache-manager";
import { Client, UnavailableError } from "warmcache";
import WarmCache from "warmcache/keyv";

const { ADDR, TOKEN, SERVER_PID, KEYV } = process.env;
const { Keyv } = await import(KEYV);
const ACCESS = { cache: "site", token: TOKEN };
const client = new Client(ADDR, { ...ACCESS, timeoutMs: 30_000 });
const stores = [];

function store(options = { timeoutMs: 30_000 }) {
  stores.push(new WarmCache(ADDR, { ...ACCESS, ...options }));
  return stores.at(-1);
}

async function minutesLeft() {
  const entries = await Promise.all((await client.keys()).sort().map((key) => client.peek(key)));
  return entries.map(({ ttlMs }) => ttlMs && Math.round(ttlMs / 60_000));
}

async function all(keyv) {
  const entries = [];
  for await (const entry of keyv.iterator()) entries.push(entry);
  return entries;
}

async function whileFrozen(work) {
  const threads = `/proc/${SERVER_PID}/task`;
  const isStopped = (it) => readFileSync(`${threads}/${it}/stat`, "utf8").includes(") T ");
  process.kill(Number(SERVER_PID), "SIGSTOP");
  try {
    while (!readdirSync(threads).every(isStopped)) await setImmediate();
    await work();
  } finally {
    process.kill(Number(SERVER_PID), "SIGCONT");
  }
}

beforeEach(() => client.clear());
after(() => Promise.all([client.close(), ...stores.map((it) => it.disconnect())]));

test("require gives the same class", () => {
  const required = createRequire(import.meta.url)("warmcache/keyv");
  assert.deepEqual([required.WarmCache, required.default], [WarmCache, WarmCache]);
});

test("no TTL is never, whatever the cache's default", async () => {
  const keyv = new Keyv(store());
  await keyv.set("a", 1);
  await keyv.set("b", 1, 0);
  await keyv.set("c", 1, 600_000);
  const entries = [
    { key: "d", value: 1 },
    { key: "e", value: 1, ttl: 1_200_000 },
  ];
  assert.deepEqual(await keyv.setMany(entries), [true, true]);
  assert.deepEqual(await minutesLeft(), [undefined, undefined, 10, undefined, 20]);
  assert.deepEqual(await keyv.hasMany(["a", "z"]), [true, false]);
});

test("a time that has passed removes the old value", async () => {
  const direct = store();
  await direct.set("a", "old");
  await direct.set("a", "new", -1);
  assert.deepEqual(await client.keys(), []);
});

test("a clear leaves other namespaces alone, with or without key prefixes", async () => {
  const settings = [{ namespace: "a" }, { namespace: "ab" }, { namespace: "a:b" }, {}];
  settings.push({ namespace: "bare", useKeyPrefix: false });
  const keyvs = settings.map((options) => new Keyv(store(), options));
  await client.put("another service's", "value");
  for (const cleared of keyvs) {
    await Promise.all(keyvs.map((keyv, number) => keyv.set("key", number)));
    await cleared.clear();
    assert.deepEqual(
      await Promise.all(keyvs.map((keyv) => keyv.get("key"))),
      keyvs.map((keyv, number) => (keyv === cleared ? undefined : number)),
    );
  }
  assert(await client.contains("another service's"));
});

test("iterating gives every entry, and changes no order", async () => {
  for (const options of [{}, { namespace: "bare", useKeyPrefix: false }]) {
    const keyv = new Keyv(store(), options);
    const entries = Array.from({ length: 250 }, (_, number) => [`key:${number}`, number]);
    for (const [key, value] of entries) await keyv.set(key, value);
    const order = await client.keys();
    assert.deepEqual(await all(keyv), entries.reverse());
    assert.deepEqual(await client.keys(), order);
  }
});

test("cache-manager", { skip: KEYV !== "keyv" && "it is made for Keyv 5" }, async () => {
  const open = () => createCache({ stores: [new Keyv(store())], ttl: 600_000 });
  const [one, other] = [open(), open()];
  assert.deepEqual(await one.wrap("user", () => ({ id: 7 })), { id: 7 });
  assert.deepEqual(await other.wrap("user", assert.fail), { id: 7 });
  await one.mset([{ key: "a", value: 1, ttl: 60_000 }]);
  assert.deepEqual(await minutesLeft(), [1, 10]);
  assert((await other.ttl("a")) > Date.now());
  await other.del("user");
  assert.deepEqual(await one.mget(["a", "user"]), [1, undefined]);
  await other.clear();
  assert.deepEqual(await client.keys(), []);
});

test("bad settings and values name their cause", async () => {
  assert.throws(() => new WarmCache(ADDR, { timeout: 5 }), /no option timeout.*missOnError/);
  assert.throws(() => new WarmCache(ADDR, { missOnError: "no" }), /true or false/);
  assert.throws(() => new WarmCache("redis://:secret@host:1"), /HOST:PORT.*redis:..\*{3}@host/);
  const quiet = { onWarning() {}, timeoutMs: 30_000 };
  await assert.rejects(store(quiet).set("key", {}), /must give a string, not object/);
  await assert.rejects(store({ ...quiet, token: "wrong", missOnError: true }).get("key"), /token/);
});

test("in an outage, reads can miss, and no write fails in silence", async () => {
  const [strict, lenient, warnings] = [store({}), store({ missOnError: true }), []];
  const keyv = new Keyv(lenient).on("error", () => {});
  process.on("warning", (warning) => warnings.push(warning.message));
  await whileFrozen(async () => {
    const reads = (it) => [it.get("key"), it.getMany(["key"]), it.has("key")];
    await Promise.all(reads(strict).map((read) => assert.rejects(read, UnavailableError)));
    assert.deepEqual(await Promise.all(reads(keyv)), [undefined, [undefined], false]);
    await keyv.delete("key");
    await keyv.deleteMany(["key"]);
    await keyv.set("key", 1);
    await assert.rejects(lenient.delete("key"), UnavailableError);
    await setImmediate();
    assert.equal(warnings.filter((it) => it.includes("may keep an old value")).length, 4);
  });
});
