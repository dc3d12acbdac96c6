// A client's settings from the variables that the command line reads too.

import { readFileSync } from "node:fs";

import { ConfigError } from "../errors";
import type { ClientOptions } from "../types";

export function fromEnvironment(): [address: string, options: ClientOptions] {
  return [
    variable("WARMCACHE_ADDR") ?? "127.0.0.1:50051",
    {
      cache: variable("WARMCACHE_CACHE"),
      token: firstToken(),
      tlsCa: file("WARMCACHE_CLIENT_TLS_CA"),
      tlsCert: file("WARMCACHE_CLIENT_TLS_CERT"),
      tlsKey: file("WARMCACHE_CLIENT_TLS_KEY"),
      tlsServerName: variable("WARMCACHE_CLIENT_TLS_SERVER_NAME"),
      slots: number("WARMCACHE_SLOTS"),
      // The command line warns of a variable with its prefix that it does not know.
      timeoutMs: number("NEXT_WARMCACHE_TIMEOUT_MS"),
    },
  ];
}

function variable(name: string): string | undefined {
  const value = process.env[name];
  return value === "" ? undefined : value;
}

function number(name: string): number | undefined {
  const text = variable(name);
  if (text === undefined) return undefined;
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new ConfigError(`${name} must be a whole number above 0, but is "${text}"`);
}

function file(name: string): string | undefined {
  const path = variable(name);
  if (path === undefined) return undefined;
  try {
    const bytes = readFileSync(path);
    // As Windows PowerShell saves it.
    return new TextDecoder(bytes[0] === 0xff ? "utf-16le" : "utf-8").decode(bytes);
  } catch (error) {
    throw new ConfigError(`cannot read ${name}: ${(error as Error).message}`);
  }
}

function firstToken(): string | undefined {
  const lines = file("WARMCACHE_CLIENT_TOKEN_FILE")?.split("\n");
  const token = lines?.map((line) => line.trim()).find((line) => /^[^#]/.test(line));
  if (lines && !token) throw new ConfigError("WARMCACHE_CLIENT_TOKEN_FILE holds no token");
  return token;
}
