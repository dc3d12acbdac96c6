// The handler, called as Next.js calls it.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { test } from "node:test";

import { createHandler } from "warmcache/next";

const { ADDR, TOKEN } = process.env;
const Handler = createHandler(ADDR, { cache: "site", token: TOKEN, timeoutMs: 30_000 });
writeFileSync("BUILD_ID", "one");

/** A page that is rendered in the background is stored by another handler than read it. */
function request(path) {
  const [writer, reader] = [1, 2].map(() => new Handler({ serverDistDir: "server" }));
  return {
    get: async () => (await reader.get(path, { kind: "APP_PAGE" }))?.value,
    set: (html, tags = ["tag"]) => {
      const headers = { "x-next-cache-tags": tags.join() };
      return writer.set(path, { kind: "APP_PAGE", html, headers }, {});
    },
  };
}

/** Gives the tags that Next.js would pass on. */
async function call(name) {
  const timestamp = performance.timeOrigin + performance.now();
  const value = new Blob(["result"]).stream();
  const entry = { value, tags: ["tag"], timestamp, revalidate: 900, expire: 900 };
  await Handler.set(name, Promise.resolve(entry));
  return entry.tags;
}

test("a render cannot use the lease of a later request", async () => {
  const [slow, fast] = [request("/page"), request("/page")];
  await Promise.all([slow.get(), fast.get()]);
  await fast.set("old");
  assert.equal((await request("/page").get()).html, "old");
  await Handler.updateTags(["tag"]);

  const later = request("/page");
  await later.get();
  await slow.set("old");
  assert.equal(await request("/page").get(), undefined);
  await later.set("new");
  assert.equal((await request("/page").get()).html, "new");
});

test("a page comes back with only its own tags, since Next.js may store it again", async () => {
  const page = request("/marked");
  await Promise.all([page.get(), Handler.get("marked", [])]);
  await page.set("page", await call("marked"));
  assert.equal((await page.get()).headers["x-next-cache-tags"], "tag");
});

test("a call on demand removes the result of a call just before", async () => {
  await Handler.get("again", []);
  await call("again");
  assert.ok(await Handler.get("again", []));
  await call("again");
  assert.equal(await Handler.get("again", []), undefined);
});

test("more revalidations than can be kept also outdate a result that is reused", async () => {
  await Handler.get("reused", []);
  const tags = await call("reused");
  await Handler.updateTags(Array.from({ length: 10_001 }, (_, at) => `other-${at}`));
  const page = request("/reusing");
  await page.get();
  await page.set("old", tags);
  assert.equal(await page.get(), undefined);
});
