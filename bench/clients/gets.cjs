// Prints the gets a second of one process.
// Usage: gets.cjs warmcache|ioredis|ioredis-auto callers COUNT ADDR KEYS

const Redis = require("ioredis");
const { Client } = require("../../clients/node");
const { keys, rate } = require("./rate.cjs");

async function main(library, _mode, callers, address, keyCount) {
  const isOurs = library === "warmcache";
  const enableAutoPipelining = library === "ioredis-auto";
  const client = isOurs ? new Client(address) : new Redis(address, { enableAutoPipelining });
  const get = isOurs ? (key) => client.get(key) : (key) => client.getBuffer(key);
  console.log(await rate(get, keys(keyCount), callers));
  await (isOurs ? client.close() : client.quit());
}

main(...process.argv.slice(2));
