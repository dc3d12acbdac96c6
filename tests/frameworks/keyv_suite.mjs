// Keyv's own tests, on our store. Vitest runs this file.

import keyvTestSuite, { keyvIteratorTests } from "@keyv/test-suite";
import Keyv from "keyv";
import * as test from "vitest";
import WarmCache from "warmcache/keyv";

const stores = [];

function store() {
  const options = { cache: "site", token: process.env.TOKEN, timeoutMs: 30_000 };
  stores.push(new WarmCache(process.env.ADDR, options));
  return stores.at(-1);
}

test.afterAll(() => Promise.all(stores.map((it) => it.disconnect())));
// It includes the tests of namespaces.
keyvTestSuite(test, Keyv, store);
keyvIteratorTests(test, Keyv, store);
