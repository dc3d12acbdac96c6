// Drives the Node client. Usage: driver.mjs SETTINGS. See ../driving.py.

import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import * as warmcache from "warmcache";

const TIMES = ["timeout", "ttl", "extend_ttl", "refresh_before", "lease", "wait"];
const PEMS = ["tls_ca", "tls_cert", "tls_key"];
const ERRORS = [
  [warmcache.ConfigError, "config"],
  [warmcache.UnavailableError, "unavailable"],
  [warmcache.OutcomeUnknownError, "outcome unknown"],
  [SyntaxError, "json"],
  [EvalError, "loader"],
];

const read = (value) => (value?.hex ? Buffer.from(value.hex, "hex") : value);
const show = (value) =>
  !value ? null : isUtf8(value) ? `${value}` : { hex: value.toString("hex") };
const showEntry = (entry) =>
  entry
    ? { value: show(entry.value), ttl: entry.ttlMs === undefined ? null : entry.ttlMs / 1000 }
    : null;
const say = (message) => console.log(JSON.stringify(message));

/** From the shared names to this client's. */
function translate(options) {
  const pairs = Object.entries(options).map(([name, given]) => {
    const camel = name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
    if (name === "ttl" && given === "never") return ["ttlMs", warmcache.NEVER];
    if (name === "tags_after") return ["tags", (value) => value.split(" ")];
    if (TIMES.includes(name)) return [`${camel}Ms`, given === null ? null : given * 1000];
    return [camel, PEMS.includes(name) ? readFileSync(given) : read(given)];
  });
  return Object.fromEntries(pairs);
}

const { addr, on_call: hasHook, ...settings } = JSON.parse(process.argv[2]);
const loads = new Map();
const reports = [];
let shared, keyv, events;

function keepReport({ operation, key = null, hits, misses, loadDurationMs, error }) {
  const [loaded, failed] = [loadDurationMs !== undefined, error !== undefined];
  reports.push({ operation, key, hits, misses, loaded, failed });
}

/** It uses the keys that the other calls use. */
async function callKeyv(method, fullKey, value, ttlMs) {
  const { WarmCache } = await import("warmcache/keyv");
  keyv ??= new WarmCache(addr, { ...translate(settings), onWarning() {} });
  const [namespace, key] = fullKey.split(":");
  keyv.namespace = namespace;
  return (await keyv[method](key, value, ttlMs ?? undefined)) ?? null;
}

async function run({ id, call, timeout, key, keys, value, ...rest }) {
  shared ??= new warmcache.Client(addr, { ...translate(settings), onCall: hasHook && keepReport });
  const client = timeout ? shared.withTimeout(timeout * 1000) : shared;
  const { delta, entries, times, prefix, inner, ...options } = translate(rest);
  const loader = async () => {
    if (inner) return `outer ${await client.getOrLoad(key, () => inner, { waitMs: 3_600_000 })}`;
    say({ id, loading: true });
    const finish = await new Promise((resolve) => loads.set(id, resolve));
    if (!("value" in finish)) throw new EvalError("the loader failed");
    return finish.value;
  };
  const count = async (key) => {
    const seen = [];
    while (seen.length < times) seen.push(await client.increment(key));
    return seen;
  };
  const calls = {
    get: async () => show(await client.get(key, options)),
    get_entry: async () => showEntry(await client.getEntry(key, options)),
    get_json: async () => (await client.getJson(key)) ?? null,
    peek: async () => showEntry(await client.peek(key)),
    contains: () => client.contains(key),
    put: () => client.put(key, read(value), options),
    put_json: () => client.putJson(key, value, options),
    swap: async () => {
      const { stored, previous } = await client.swap(key, read(value), options);
      return { stored, previous: showEntry(previous) };
    },
    remove: () => client.remove(key, options),
    set_ttl: () => client.setTtl(key, options.ttlMs),
    increment: async () =>
      (await client.increment(key, BigInt(delta), options))?.toString() ?? null,
    get_many: async () => (await client.getMany(keys, options)).map(show),
    put_many: () =>
      client.putMany(
        entries.map(([key, value, ...own]) => [key, read(value), ...own.map(translate)]),
        options,
      ),
    remove_many: () => client.removeMany(keys),
    remove_many_found: () => client.removeManyFound(keys),
    invalidate_tags: async () => (await client.invalidateTags(options.tags)) ?? null,
    clear: () => (prefix === undefined ? client.clear() : client.clear(prefix)),
    keys: () => client.keys(prefix),
    stats: async () => {
      const { size, hits, defaultTtlMs } = await client.stats();
      return { size, hits, default_ttl: defaultTtlMs === undefined ? null : defaultTtlMs / 1000 };
    },
    get_or_load: async () =>
      show(await client.getOrLoad(key, async () => read(await loader()), options)),
    get_or_load_json: () => client.getOrLoadJson(key, loader, options),
    backend: () => callKeyv(options.method, key, value, options.ttlMs),
    count: () => Promise.all(keys.map(count)),
    // A new call begins at each turn of the event loop, whether or not the others have ended.
    count_unawaited: async () => {
      const rounds = [];
      while (rounds.length < times) {
        rounds.push(Promise.all(keys.map((key) => client.increment(key))));
        await new Promise(setImmediate);
      }
      return Promise.all(rounds);
    },
    store_again: async () => client.putJson(key, await client.getJson(key)),
    counters: () => {
      const { timeMs, ...counts } = client.counters();
      return { ...counts, time: timeMs / 1000 };
    },
    reports: () => reports,
    watch: async () => {
      events = (await client.watch(prefix, options))[Symbol.asyncIterator]();
      return null;
    },
    next_event: async () => {
      const { key, cause, value } = (await events.next()).value;
      return { key, cause, value: show(value) };
    },
  };
  return calls[call]();
}

function kindOf(error) {
  if (error instanceof warmcache.RejectedError) return `rejected ${error.code}`;
  return ERRORS.find(([type]) => error instanceof type)?.[1] ?? "other";
}

for await (const line of createInterface({ input: process.stdin })) {
  const command = JSON.parse(line);
  if ("finish" in command) {
    loads.get(command.finish)(command);
    continue;
  }
  run(command).then(
    (result) => say({ id: command.id, result }),
    (error) => say({ id: command.id, error: kindOf(error), message: `${error}` }),
  );
}
await Promise.all([shared?.close(), keyv?.disconnect()]);
