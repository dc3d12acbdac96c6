// Usage: node grpc_js.cjs ADDR GETS. Puts a value with gzip, then reads it GETS times over a
// pipeline whose replies wait until the server has stopped taking requests. Prints the hits.

const { once } = require("node:events");
const path = require("node:path");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

async function main(address, gets) {
  const includeDirs = [path.join(__dirname, "../../proto")];
  const definition = loader.loadSync("warmcache/v1/cache.proto", { includeDirs });
  const { CacheService } = grpc.loadPackageDefinition(definition).warmcache.v1;
  const open = (options) => new CacheService(address, grpc.credentials.createInsecure(), options);

  const value = Buffer.alloc(2000, "v");
  const gzip = open({ "grpc.default_compression_algorithm": grpc.compressionAlgorithms.gzip });
  await promisify(gzip.put).call(gzip, { key: "js", value });

  const cache = open({});
  const pipeline = cache.pipeline();
  const ended = once(pipeline, "status");
  for (let sent = 0; sent < gets; sent++) pipeline.write({ get: { key: "js" } });
  pipeline.end();
  for (let unsent; unsent !== pipeline.writableLength;) {
    unsent = pipeline.writableLength;
    for (let call = 0; call < 20; call++) await promisify(cache.get).call(cache, { key: "js" });
  }
  let hits = 0;
  for await (const reply of pipeline) hits += value.equals(reply.get.entry.value);
  await ended;
  console.log(hits);
  gzip.close();
  cache.close();
}

main(process.argv[2], Number(process.argv[3]));
