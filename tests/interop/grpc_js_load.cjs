// Usage: node grpc_js_load.cjs ADDR. Counts keys up with plain unary calls until its input ends,
// and then prints how many calls it made. It throws at the first that fails or is applied twice.

const path = require("node:path");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

async function main(address) {
  const includeDirs = [path.join(__dirname, "../../proto")];
  const definition = loader.loadSync("warmcache/v1/cache.proto", { includeDirs });
  const { CacheService } = grpc.loadPackageDefinition(definition).warmcache.v1;
  const cache = new CacheService(address, grpc.credentials.createInsecure());
  const [put, get] = [cache.put, cache.get].map((method) => promisify(method).bind(cache));

  let isOver = false;
  let calls = 0;
  process.stdin.on("end", () => (isOver = true)).resume();
  async function count(key) {
    await put({ key, text: "0" });
    for (let last = 0; !isOver && last < 1e6; last++, calls += 2) {
      const text = String(last + 1);
      const { stored } = await put({ key, text, condition: { equalsText: String(last) } });
      const { entry } = await get({ key, asText: true });
      if (!stored || entry.text !== text) throw new Error(`${key} is ${entry.text}, not ${text}`);
    }
  }
  await Promise.all(["js/0", "js/1", "js/2", "js/3"].map(count));
  console.log(calls);
  cache.close();
}

main(process.argv[2]);
