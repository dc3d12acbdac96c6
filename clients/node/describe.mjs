// Writes the server's contract into src/descriptor.ts, so that the package reads no file at run time.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import protobuf from "protobufjs";

const here = import.meta.dirname;
const root = protobuf.loadSync(join(here, "../../proto/warmcache/v1/cache.proto"));
const source = `// Made by describe.mjs.\nexport const descriptor: object = ${JSON.stringify(root)};\n`;
writeFileSync(join(here, "src/descriptor.ts"), source);
