// Prints the gets a second of one process.
// Usage: gets.cjs warmcache|ioredis|ioredis-auto callers COUNT ADDR KEYS

const assert = require("node:assert");
const Redis = require("ioredis");
const { Client } = require("../../clients/node");

// The first lets the compiler settle.
const [WARM_UP_MS, MS] = [1500, 2000];

async function main(library, _mode, callers, address, keyCount) {
  // A prime stride visits the keys out of order.
  const key = (_, at) => String((at * 7919) % keyCount).padStart(16, "0");
  const keys = Array.from({ length: keyCount }, key);
  const isOurs = library === "warmcache";
  const enableAutoPipelining = library === "ioredis-auto";
  const client = isOurs ? new Client(address) : new Redis(address, { enableAutoPipelining });
  const get = isOurs ? (key) => client.get(key) : (key) => client.getBuffer(key);

  async function run(ms) {
    const started = performance.now();
    let done = 0;
    const caller = async () => {
      while (performance.now() - started < ms) assert(await get(keys[done++ % keys.length]));
    };
    await Promise.all(Array.from({ length: callers }, caller));
    return (done / (performance.now() - started)) * 1000;
  }

  await run(WARM_UP_MS);
  console.log(await run(MS));
  await (isOurs ? client.close() : client.quit());
}

main(...process.argv.slice(2));
