import { createHandler } from "warmcache/next";

const { ADDR, TOKEN } = process.env;

export default createHandler(ADDR, { cache: "site", token: TOKEN, timeoutMs: 30_000 });
