// The gets a second of some callers in this process.

const assert = require("node:assert");

// The first lets the compiler settle.
const [WARM_UP_MS, MS] = [1500, 2000];

exports.keys = (count) =>
  // A prime stride visits the keys out of order.
  Array.from({ length: count }, (_, at) => String((at * 7919) % count).padStart(16, "0"));

exports.rate = async (get, keys, callers) => {
  async function run(ms) {
    const started = performance.now();
    let done = 0;
    const caller = async () => {
      while (performance.now() - started < ms) assert(await get(keys[done++ % keys.length]));
    };
    await Promise.all(Array.from({ length: callers }, caller));
    return (done / (performance.now() - started)) * 1000;
  }

  await run(WARM_UP_MS);
  return run(MS);
};
