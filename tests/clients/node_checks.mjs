// What only the Node package has to get right. ADDR and SERVER_PID name a server.

import assert from "node:assert/strict";
import dns from "node:dns";
import { readFile } from "node:fs/promises";
import http2 from "node:http2";
import { createRequire } from "node:module";
import { after, test } from "node:test";
import { Client, ConfigError, DEFAULT_SLOTS, UnavailableError, slot } from "warmcache";

const client = new Client(process.env.ADDR, { timeoutMs: 30_000 });
after(() => client.close());

async function suspendServer() {
  process.kill(process.env.SERVER_PID, "SIGSTOP");
  while (!(await readFile(`/proc/${process.env.SERVER_PID}/stat`, "utf8")).includes(") T "));
}

function blockFor(ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

test("require gives the same classes as import", () => {
  assert.equal(createRequire(import.meta.url)("warmcache").Client, Client);
  assert.equal(slot("ключ", DEFAULT_SLOTS), 26);
});

test("a miss is undefined and a null is null", async () => {
  await client.putMany({ none: null, bytes: new Uint8Array([0, 1, 2]).subarray(1) });
  const found = await client.getMany(["missing", "none", "bytes"]);
  assert.deepEqual(found, [undefined, null, Buffer.from([1, 2])]);
  assert.equal(await client.getJson("missing"), undefined);
  const entries = await client.getEntries(["missing", "none"]);
  assert.deepEqual(entries, [undefined, { value: null, ttlMs: undefined }]);
});

test("a get finds keys of every length, ASCII or not", async () => {
  const keys = ["", "\x7f", "\x80", "é", "ā", "😀"].flatMap((end) =>
    Array.from({ length: 140 }, (_, length) => `${"k".repeat(length + 1)}${end}`),
  );
  await client.putMany(keys.map((key) => [key, key]));
  const found = await Promise.all(keys.map((key) => client.get(key)));
  assert.deepEqual(found.map(String), keys);
});

test("calls run in the order made, with the bytes that they were given", async () => {
  const value = Buffer.from("1");
  const calls = [client.put("o", value), client.get(""), client.increment("o"), client.get("o")];
  value.fill("x");
  const results = (await Promise.allSettled(calls)).map((it) => `${it.value ?? it.reason.code}`);
  assert.deepEqual(results, ["true", "3", "2", "2"]);
});

test("a counter is never rounded", async () => {
  await client.put("big", String(Number.MAX_SAFE_INTEGER));
  await assert.rejects(client.increment("big", 2), /now 9007199254740993.*bigint/);
  assert.equal(await client.increment("big", 0n), 9007199254740993n);
  assert.equal(await client.increment("small", -Number.MAX_SAFE_INTEGER), -Number.MAX_SAFE_INTEGER);
});

test("slips are named, and change nothing", async () => {
  for (const [call, words] of [
    [() => client.put("a", "1", { ttl: 60 }), /no option ttl, only ttlMs/],
    [() => client.put("a", "1", "EX"), /must be an object/],
    [() => client.put("a", "1", { ttlMs: NaN }), /ttlMs/],
    [() => client.put("a", 1), /Json methods/],
    [() => client.put("a"), /not undefined/],
    [() => client.put("a", "1", { ifEquals: undefined }), /ifEquals/],
    [() => client.put("a", "1", { ifAbsent: true, ifPresent: true }), /only one/],
    [() => client.putJson("a", undefined), /use null/],
    [
      () =>
        client.putMany([
          ["a", "1"],
          [7, "2"],
        ]),
      /key must be a string/,
    ],
    [() => client.putMany(["ab", "cd"]), /pairs/],
    [() => client.putMany([["a", "1", 60]]), /pairs/],
    [() => client.putMany("ab"), /pairs/],
    [() => client.get(5), /not number/],
    [() => client.watch(5), /prefix/],
    [() => client.getOrLoad("none", "1"), /loader must be a function/],
    [() => client.getOrLoadJson("none", Promise.resolve(1)), /loader must be a function/],
    [() => client.increment("a", { ttlMs: 1 }), { name: "TypeError" }],
    [async () => client.withTimeout(0), /Infinity/],
    [() => client.getJson("bytes"), /"bytes" is not JSON/],
    [() => client.get("\ud800"), /Unicode/],
    [() => client.getMany("abc"), /not one string/],
    [() => client.increment("a", 0.5), /delta/],
    [() => client.increment("a", 2n ** 63n), /delta/],
    [() => client.setTtl("a"), /ttlMs/],
    [() => client.getOrLoad("a", () => ({})), /Json methods/],
  ]) {
    await assert.rejects(call, words);
  }
  assert.equal(await client.contains("a"), false);
});

// Making a client connects to nothing.
test("an address with a part missing is not guessed at", async () => {
  for (const address of ["localhost:1", "[::1]:1", "http://localhost/", "unix:a", "unix:///a"]) {
    await new Client(address).close();
  }
  for (const address of ["", "50051", ":1", "localhost", "unix:", "redis://a:1", "a:99999"]) {
    assert.throws(() => new Client(address), ConfigError, address);
  }
  assert.throws(() => new Client("localhost:1", { tlsCa: "ca.pem" }), /readFileSync/);
});

test("close waits for the calls that were made, ends watches, and refuses more", async () => {
  const other = new Client(process.env.ADDR, { timeoutMs: Infinity });
  const event = (await other.watch("nothing"))[Symbol.asyncIterator]().next();
  const put = other.put("last", "1");
  await other.close();
  assert.deepEqual([await put, (await event).done], [true, true]);
  await assert.rejects(other.get("last"), /closed/);
});

test("close gives up the leases of loads in progress", async () => {
  const other = new Client(process.env.ADDR);
  await new Promise((loading) => {
    void other.getOrLoad("left", () => new Promise(loading), { leaseMs: 3_600_000 });
  });
  await other.close();
  await client.getOrLoad("left", () => "1");
  assert.equal(await client.contains("left"), true);
});

test("a call whose deadline passes before it is sent is not sent", async () => {
  const late = client.withTimeout(10).increment("late");
  blockFor(20);
  await assert.rejects(late, UnavailableError);
  assert.equal(await client.contains("late"), false);
});

test("a write on a new stream does not overtake one on a stream that went silent", async () => {
  await suspendServer();
  const first = client.put("ordered", Buffer.alloc(8 << 20));
  await assert.rejects(client.withTimeout(1100).get("any"), UnavailableError);
  const second = client.put("ordered", "second");
  await assert.rejects(client.withTimeout(50).get("any"), UnavailableError);
  process.kill(process.env.SERVER_PID, "SIGCONT");
  await Promise.all([first, second]);
  assert.equal((await client.get("ordered")).length, "second".length);
});

test("a small value does not keep a large reply in memory", async () => {
  await client.putMany({ small: "1", large: Buffer.alloc(500_000) });
  const [small] = await client.getMany(["small", "large"]);
  assert(small.buffer.byteLength < 100_000);
});

test("a thousand callers wait for one load", async () => {
  let loads = 0;
  const loader = async () => `${++loads} ${await client.contains("x")}`;
  const calls = Array.from({ length: 1000 }, () => client.getOrLoad("shared", loader));
  assert.deepEqual(new Set((await Promise.all(calls)).map(String)), new Set(["1 false"]));
});

test("more keys are waited for than there are streams for", async () => {
  const keys = Array.from({ length: 300 }, (_, number) => `waited:${number}`);
  let finish;
  const finished = new Promise((resolve) => (finish = resolve));
  const holders = keys.map((key) => client.getOrLoad(key, () => finished));
  const waiters = keys.map((key) => client.getOrLoad(key, () => "own"));
  await client.contains("a round trip");
  finish("first");
  const values = await Promise.all([...holders, ...waiters]);
  assert.deepEqual(new Set(values.map(String)), new Set(["first"]));
});

test("close gives up a lease that is on its way, and those of waiting callers", async () => {
  const [other, patient] = [
    new Client(process.env.ADDR, { onWarning() {} }),
    { leaseMs: 3_600_000 },
  ];
  const hang = () => new Promise(() => {});
  await new Promise((loading) => void other.getOrLoad("held", () => hang(loading()), patient));
  const waiter = other.getOrLoad("held", hang, patient).catch((error) => error);
  await other.contains("a round trip");
  void other.getOrLoad("coming", hang, patient);
  await other.close();
  assert((await waiter) instanceof ConfigError);
  for (const key of ["held", "coming"]) await client.getOrLoad(key, () => "1");
  assert.deepEqual((await client.getMany(["held", "coming"])).map(String), ["1", "1"]);
});

test("a lease that ran out while the loop was blocked is warned of, but an invalidation is not", async () => {
  const warnings = [];
  const other = new Client(process.env.ADDR, {
    timeoutMs: 30_000,
    onWarning: (it) => warnings.push(it),
  });
  await other.getOrLoad("invalidated", async () => `${await other.remove("invalidated")}`);
  assert.deepEqual([warnings, await other.contains("invalidated")], [[], false]);
  await other.getOrLoad("blocked", () => `${blockFor(300)}`, { leaseMs: 100 });
  assert.match(String(warnings), /not cached.*lease of 100 ms.*blocks the event loop/);
  await other.close();
});

test("a large reply that arrives while the loop is blocked past the deadline is read", async () => {
  await client.put("5 MB", Buffer.alloc(5 << 20));
  const hurried = client.withTimeout(600);
  const large = hurried.get("5 MB");
  await new Promise(setImmediate);
  blockFor(1500);
  const next = hurried.contains("5 MB");
  assert.deepEqual([(await large).length, await next], [5 << 20, true]);
});

test("a loader that asks for its own key without end gets an error", async () => {
  const load = () => client.getOrLoad("endless", load);
  await assert.rejects(load, /its own key/);
});

test("calls that fail at once let the event loop turn", async () => {
  const hurried = client.withTimeout(100);
  await suspendServer();
  let turns = 0;
  try {
    await assert.rejects(hurried.get("a"), UnavailableError);
    setImmediate(() => turns++);
    for (let left = 3; left > 0; left--) await assert.rejects(hurried.get("a"), UnavailableError);
  } finally {
    process.kill(process.env.SERVER_PID, "SIGCONT");
  }
  assert.equal(turns, 1);
});

test("a hook that throws costs no call", async () => {
  const warnings = [];
  const onCall = () => assert.fail("the hook");
  const other = new Client(process.env.ADDR, { onCall, onWarning: (it) => warnings.push(it) });
  assert.equal(await other.contains("missing"), false);
  assert.match(String(warnings), /the hook/);
  await other.close();
});

test("a watch that is read late loses nothing, and holds up no call", async () => {
  const watch = await client.watch("late:", { includeValues: true });
  for (let left = 201; left > 0; left--) await client.put("late:", Buffer.alloc(left * 100));
  let expected = 201;
  for await (const { value } of watch) {
    assert.equal(value.length, expected-- * 100);
    if (expected === 1) break;
  }
});

test("a lease that comes as the client closes opens no connection", async () => {
  const sockets = () =>
    process.getActiveResourcesInfo().filter((it) => it === "TCPSocketWrap").length;
  await client.contains("open");
  const [before, other] = [
    sockets(),
    new Client(process.env.ADDR, { timeoutMs: 30_000, onWarning() {} }),
  ];
  await other.contains("open");
  await suspendServer();
  const read = other.get("any");
  await other.withTimeout(100).getOrLoad("closing", () => "1", { leaseMs: 3_600_000 });
  const closed = other.close();
  process.kill(process.env.SERVER_PID, "SIGCONT");
  await Promise.all([read, closed]);
  for (let left = 20; left > 0; left--) await client.contains("a round trip");
  assert(sockets() <= before);
});

test("a write that waits for a ping, and a watch, get back the time that the loop was blocked", async () => {
  const hurried = client.withTimeout(600);
  blockFor(600);
  const calls = [hurried.put("pinged", "1"), hurried.watch("pinged")];
  await new Promise(setImmediate);
  blockFor(1500);
  const [stored, watch] = await Promise.all(calls);
  watch.close();
  assert(stored);
});

test("a resolver that hangs is asked once", async (context) => {
  const lookup = context.mock.method(dns, "lookup", () => {});
  const other = new Client("localhost:1", { timeoutMs: 2000 });
  await assert.rejects(other.get("a"), UnavailableError);
  await other.close();
  assert.equal(lookup.mock.callCount(), 1);
});

test("a slip in tags, in an item's options or in a prefix costs no entry and no TTL", async () => {
  await client.putMany([["own", "1", { ttlMs: undefined }]], { ttlMs: 60_000 });
  await assert.rejects(client.put("own", "2", { tags: "red" }), /an array of strings, not string/);
  await assert.rejects(client.invalidateTags([42]), /a tag must be a string, not number/);
  await assert.rejects(client.putMany([["own", "2", 60]]), /ttlMs: 60/);
  await assert.rejects(client.clear(undefined), /prefix must be a string/);
  assert((await client.peek("own")).ttlMs > 0);
});

// A reset at that point can make Node free the stream that it is reading.
test("no stream is reset before Node has finished reading a reply", async (context) => {
  const session = http2.connect(`http://${process.env.ADDR}`);
  const streams = Object.getPrototypeOf(session.request({ ":path": "/" }).on("error", () => {}));
  session.destroy();
  const other = new Client(process.env.ADDR, { timeoutMs: 30_000 });
  const watch = await other.watch();
  await other.get("a");
  const reset = context.mock.method(streams, "close");
  watch.close();
  assert.equal(reset.mock.callCount(), 0);
  await new Promise(setImmediate);
  assert.equal(reset.mock.callCount(), 1);
  await other.close();
});
