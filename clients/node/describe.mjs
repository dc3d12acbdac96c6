// Writes the server's contract into src/descriptor.ts, so that the package reads no file at run time.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import protobuf from "protobufjs";

const here = import.meta.dirname;
const root = new protobuf.Root();
root.resolvePath = (_, file) => join(here, "../../proto", file);
root.loadSync(["warmcache/v1/admin.proto", "warmcache/v1/cluster.proto"]);
const source = `// Made by describe.mjs.\nexport const descriptor: object = ${JSON.stringify(root)};\n`;
writeFileSync(join(here, "src/descriptor.ts"), source);
