// Values as JSON. JavaScript's own cannot write a bigint, and rounds the large integers that it reads.

import { randomUUID } from "node:crypto";

/** A bigint passes through JavaScript's JSON as a string that starts with this. */
const MARK = randomUUID();
const MARKED = new RegExp(`"${MARK}(-?\\d+)"`, "g");
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

export function toJson(value: unknown): string {
  let json: string | undefined;
  try {
    json = JSON.stringify(value);
  } catch (error) {
    // This way is several times slower, so it is only for a value that the first one refuses.
    if (!String(error).includes("BigInt")) throw error;
    const mark = (_: string, it: unknown) => (typeof it === "bigint" ? `${MARK}${String(it)}` : it);
    json = JSON.stringify(value, mark).replace(MARKED, "$1");
  }
  if ((json as string | undefined) === undefined) {
    throw new TypeError(`JSON cannot hold ${typeof value}; use null`);
  }
  return json;
}

export function fromJson(key: string, value: Buffer | null, hasBigints: boolean): unknown {
  if (value === null) return null;
  const json = value.toString();
  try {
    // No integer of fewer digits is beyond 2^53.
    return hasBigints && /\d{16}/.test(json) ? parseExactly(json) : JSON.parse(json);
  } catch (cause) {
    throw new SyntaxError(`the cached value of ${JSON.stringify(key)} is not JSON`, { cause });
  }
}

function parseExactly(json: string): unknown {
  const marked = json.replace(STRING_OR_NUMBER, (token) =>
    /^-?[1-9]\d*$/.test(token) && !Number.isSafeInteger(Number(token))
      ? `"${MARK}${token}"`
      : token,
  );
  return JSON.parse(marked, (_, it: unknown) =>
    typeof it === "string" && it.startsWith(MARK) ? BigInt(it.slice(MARK.length)) : it,
  );
}
