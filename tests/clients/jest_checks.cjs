// The Node client in a user's tests, with the timers faked from the start. ADDR names a server.
/* global jest, test, expect */

jest.useFakeTimers();
const { Client, UnavailableError } = require("warmcache");

test("calls, loads and watches need no timer to be advanced", async () => {
  const client = new Client(process.env.ADDR);
  const events = (await client.watch())[Symbol.asyncIterator]();
  expect(await client.put("a", new Uint8Array([49]))).toBe(true);
  const loads = ["1", "2"].map((value) => client.getOrLoad("b", async () => value));
  expect((await Promise.all(loads)).map(String)).toEqual(["1", "1"]);
  await client.remove("a");
  expect((await events.next()).value.key).toBe("a");
  await client.close();
});

test("a deadline passes by the real clock", async () => {
  const client = new Client(`unix:${__dirname}/missing.sock`, { timeoutMs: 100 });
  await expect(client.get("a")).rejects.toThrow(UnavailableError);
  await expect(client.get("a")).rejects.toThrow(UnavailableError);
  await client.close();
});
