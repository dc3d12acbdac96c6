// A server to connect to: its address, TLS and a bearer token, all checked.

import { X509Certificate } from "node:crypto";
import dns from "node:dns";
import * as net from "node:net";
import * as tls from "node:tls";

import { toBuffer } from "../convert";
import { ConfigError } from "../errors";
import type { ClientOptions } from "../types";

export const DEFAULT_CACHE = "default";

type Place = { path: string } | { host: string; port: number };

export class Target {
  readonly url: string;
  /** Those that go with every call. */
  readonly headers: Record<string, string> = {};
  readonly #place: Place;
  readonly #tls: tls.ConnectionOptions | undefined;
  readonly #resolving: Parameters<net.LookupFunction>[2][] = [];

  /** `seed` is the client's own address, if this one has been named by the cluster there. */
  constructor(
    readonly address: string,
    private readonly options: ClientOptions,
    seed?: Target,
  ) {
    const { tlsCa, tlsCert, tlsKey, tlsServerName, token, cache = DEFAULT_CACHE } = options;
    const seedTls = seed && seed.#tls;
    const tlsSettings = [tlsCa, tlsCert, tlsKey, tlsServerName, seedTls];
    const asksForTls = tlsSettings.some((it) => it !== undefined);
    const { place, authority, isTls } = parseAddress(address, asksForTls);
    if (token !== undefined && !/^[ -~]*$/.test(token.trim())) {
      throw new ConfigError("the token holds characters that a header cannot");
    }
    this.url = `${isTls ? "https" : "http"}://${authority}`;
    if (token !== undefined) this.headers.authorization = `Bearer ${token.trim()}`;
    if (cache !== DEFAULT_CACHE) this.headers["warmcache-cache"] = checkCacheName(cache);
    this.#place = place;
    const name = tlsServerName ?? ("host" in place ? place.host : "localhost");
    this.#tls = isTls ? tlsOptions(name, options, seedTls) : undefined;
  }

  /** A node of the cluster that this one is in. Undefined if its address cannot be used. */
  sibling(address: string): Target | undefined {
    try {
      return new Target(address, this.options, this);
    } catch {
      return undefined;
    }
  }

  connect(): net.Socket {
    const place = { ...this.#place, lookup: this.#lookUp };
    return this.#tls ? tls.connect({ ...place, ...this.#tls }) : net.connect(place);
  }

  /** One at a time. None can be cancelled, so a resolver that hangs would fill Node's thread pool. */
  readonly #lookUp: net.LookupFunction = (host, options, callback) => {
    this.#resolving.push(callback);
    if (this.#resolving.length > 1) return;
    dns.lookup(host, options, (error, address, family) => {
      for (const each of this.#resolving.splice(0)) each(error, address, family);
    });
  };
}

/** A socket's path may hold a comma, and so may a password that must not be shown in part. */
export function targetsOf(addresses: string, options: ClientOptions): [Target, ...Target[]] {
  const parts = addresses.split(",").map((part) => part.trim());
  const isPath = addresses.startsWith("unix:") && parts.some((it) => !it.startsWith("unix:"));
  const isOne = isPath || addresses.includes("@") || parts.length === 1;
  const [first = "", ...others] = isOne ? [addresses] : parts;
  return [new Target(first, options), ...others.map((it) => new Target(it, options))];
}

function checkCacheName(name: unknown): string {
  if (typeof name === "string" && /^[a-z\d][a-z\d_.-]{0,63}$/.test(name)) return name;
  throw new ConfigError(
    "a cache's name is 1 to 64 lowercase letters, digits, '-', '_' and '.', and begins with a " +
      `letter or a digit, but ${JSON.stringify(name)} was given`,
  );
}

/** Takes what the Rust client takes, and guesses at no missing part. */
function parseAddress(address: string, asksForTls: boolean) {
  const path = /^unix:(?!\d+$)(?:\/\/)?(.*)$/.exec(address)?.[1];
  if (path) return { place: { path }, authority: "localhost", isTls: asksForTls };
  const parts = /^(?:(https?):\/\/)?(\[[\da-f:.]+\]|[\w.-]+)(?::(\d+))?\/?$/i.exec(address) ?? [];
  const [scheme, host] = [parts[1]?.toLowerCase(), parts[2]];
  const port = Number(parts[3] ?? { http: "80", https: "443" }[scheme ?? ""]);
  const authority = `${host ?? ""}:${port}`;
  if (host === undefined || /^\d+$/.test(host) || !URL.canParse(`http://${authority}`)) {
    const expected = "expected HOST:PORT, such as 127.0.0.1:50051, or unix:PATH";
    // A URL that was meant for another server may hold a password.
    const shown = address.replace(/^(\w+:\/\/)?.*@/s, "$1***@");
    throw new ConfigError(`${expected}, but got ${JSON.stringify(shown)}`);
  }
  if (scheme === "http" && asksForTls) {
    throw new ConfigError(`${address} is plain text, but TLS is set up`);
  }
  const place = { host: host.replace(/^\[|\]$/g, ""), port };
  return { place, authority, isTls: asksForTls || scheme === "https" };
}

/** A node that a cluster names may have its own name, or the one by which the client knows it. */
function tlsOptions(
  name: string,
  options: ClientOptions,
  seed: tls.ConnectionOptions | undefined,
): tls.ConnectionOptions {
  return {
    secureContext: seed?.secureContext ?? secureContext(options),
    ALPNProtocols: ["h2"],
    // TLS allows no IP address here, but the certificate is still checked against it.
    servername: net.isIP(name) ? "" : name,
    checkServerIdentity: (host, certificate) => {
      const error = tls.checkServerIdentity(name, certificate);
      return error && seed ? seed.checkServerIdentity?.(host, certificate) : error;
    },
  };
}

function secureContext({ tlsCa, tlsCert, tlsKey }: ClientOptions): tls.SecureContext {
  if ((tlsCert === undefined) !== (tlsKey === undefined)) {
    throw new ConfigError("give tlsCert and tlsKey together");
  }
  const [ca, key, cert] = Object.entries({ tlsCa, tlsKey, tlsCert }).map(([name, given]) => {
    if (given === undefined) return undefined;
    const pem = toBuffer(given, `${name} must be a Buffer or a string`);
    if (!pem.includes("-----BEGIN")) {
      throw new ConfigError(`${name} must be the PEM itself; read a file with readFileSync`);
    }
    return pem;
  });
  try {
    // Node would ignore a damaged CA file, and then trust nobody.
    if (ca) new X509Certificate(ca);
    return tls.createSecureContext({ ca, key, cert });
  } catch (cause) {
    throw new ConfigError(`cannot set up TLS: ${String(cause)}`, { cause });
  }
}
