// The handler, called as Next.js calls it when it renders a page in the background.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";

import { createHandler } from "warmcache/next";

const { ADDR, TOKEN } = process.env;
const Handler = createHandler(ADDR, { cache: "site", token: TOKEN, timeoutMs: 30_000 });
writeFileSync("BUILD_ID", "one");

function request() {
  const [writer, reader] = [1, 2].map(() => new Handler({ serverDistDir: "server" }));
  const page = (html) => ({ kind: "APP_PAGE", html, headers: { "x-next-cache-tags": "tag" } });
  return {
    get: async () => (await reader.get("/page", { kind: "APP_PAGE" }))?.value.html,
    set: (html) => writer.set("/page", page(html), {}),
  };
}

const [slow, fast] = [request(), request()];
await Promise.all([slow.get(), fast.get()]);
await fast.set("old");
assert.equal(await request().get(), "old");
await Handler.updateTags(["tag"]);

const later = request();
await later.get();
await slow.set("old");
assert.equal(await request().get(), undefined);
await later.set("new");
assert.equal(await request().get(), "new");
process.exit();
