// Prints Keyv's gets a second in one process. Usage: keyv.cjs warmcache|redis CALLERS ADDR

const { default: KeyvRedis } = require("@keyv/redis");
const { Keyv } = require("keyv");
const { WarmCache } = require("../../clients/node/dist/keyv/store");
const { keys, rate } = require("./rate.cjs");

async function main(backend, callers, address) {
  const isOurs = backend === "warmcache";
  const keyv = new Keyv(isOurs ? new WarmCache(address) : new KeyvRedis(`redis://${address}`));
  const all = keys(10_000);
  for (const key of all) await keyv.set(key, "x".repeat(100));
  console.log(await rate((key) => keyv.get(key), all, callers));
  await keyv.disconnect();
}

main(...process.argv.slice(2));
