// Reaching a server: its address, TLS and a bearer token.

import { X509Certificate } from "node:crypto";

import * as grpc from "@grpc/grpc-js";

import { FIRST_PAUSE_MS, LONGEST_PAUSE_MS } from "./backoff";
import { toBuffer } from "./convert";
import { type CacheError, ConfigError, RejectedError, UnavailableError } from "./errors";
import type { ClientOptions } from "./types";

export const SERVICE = "/warmcache.v1.CacheService";

const CHANNEL_OPTIONS: grpc.ChannelOptions = {
  "grpc.max_receive_message_length": 64 << 20,
  "grpc.initial_reconnect_backoff_ms": FIRST_PAUSE_MS,
  "grpc.max_reconnect_backoff_ms": LONGEST_PAUSE_MS,
  "grpc.dns_min_time_between_resolutions_ms": 1000,
  "grpc.keepalive_time_ms": 10_000,
  "grpc.keepalive_timeout_ms": 10_000,
  // Without a buffer for retries, a write's callback tells when it has really left.
  "grpc.enable_retries": 0,
  "grpc.retry_buffer_size": 0,
  "grpc.enable_channelz": 0,
  "grpc.enable_http_proxy": 0,
  "grpc.service_config_disable_resolution": 1,
  "grpc.use_local_subchannel_pool": 1,
  "grpc-node.flow_control_window": 16 << 20,
};

/** These can come from a proxy or a broken stream as well as from the server. */
const TRANSIENT = new Set([
  grpc.status.OK,
  grpc.status.UNAVAILABLE,
  grpc.status.UNKNOWN,
  grpc.status.CANCELLED,
  grpc.status.DEADLINE_EXCEEDED,
  grpc.status.INTERNAL,
]);

/** For a call that has changed nothing. */
export function errorOf({ code, details }: grpc.StatusObject): CacheError {
  return TRANSIENT.has(code) ? new UnavailableError(details) : new RejectedError(details, code);
}

export function isOverload(error: unknown): boolean {
  const code: number = grpc.status.RESOURCE_EXHAUSTED;
  return error instanceof RejectedError && error.code === code;
}

export class Connection {
  readonly stub: grpc.Client;
  readonly #metadata = new grpc.Metadata();

  constructor(address: string, options: ClientOptions) {
    const { tlsCa, tlsCert, tlsKey, tlsServerName, token } = options;
    const asksForTls = [tlsCa, tlsCert, tlsKey, tlsServerName].some((it) => it !== undefined);
    const { target, isTls } = parseAddress(address, asksForTls);
    if (token !== undefined) {
      if (!/^[ -~]*$/.test(token.trim())) {
        throw new ConfigError("the token holds characters that a header cannot");
      }
      this.#metadata.set("authorization", `Bearer ${token.trim()}`);
    }
    const credentials = isTls ? tlsCredentials(options) : grpc.credentials.createInsecure();
    const name =
      tlsServerName === undefined ? {} : { "grpc.ssl_target_name_override": tlsServerName };
    this.stub = new grpc.Client(target, credentials, { ...CHANNEL_OPTIONS, ...name });
  }

  metadata(slot: number | undefined): grpc.Metadata {
    const metadata = this.#metadata.clone();
    if (slot !== undefined) metadata.set("warmcache-slot", String(slot));
    return metadata;
  }
}

/** Takes what the Rust client takes. grpc-js would guess at a missing part, such as port 443. */
function parseAddress(address: string, asksForTls: boolean): { target: string; isTls: boolean } {
  const path = /^unix:(?!\d+$)(?:\/\/)?(.*)$/.exec(address)?.[1];
  if (path) return { target: `unix:${path}`, isTls: asksForTls };
  const parts = /^(?:(https?):\/\/)?(\[[\da-f:.]+\]|[\w.-]+)(?::(\d+))?\/?$/i.exec(address) ?? [];
  const [, scheme, host] = parts;
  const port = parts[3] ?? { http: "80", https: "443" }[scheme ?? ""];
  if (host === undefined || /^\d+$/.test(host) || !(Number(port) <= 65_535)) {
    const expected = "expected HOST:PORT, such as 127.0.0.1:50051, or unix:PATH";
    throw new ConfigError(`${expected}, but got ${JSON.stringify(address)}`);
  }
  if (scheme === "http" && asksForTls) {
    throw new ConfigError(`${address} is plain text, but TLS is set up`);
  }
  return { target: `dns:${host}:${Number(port)}`, isTls: asksForTls || scheme === "https" };
}

function tlsCredentials({ tlsCa, tlsCert, tlsKey }: ClientOptions): grpc.ChannelCredentials {
  if ((tlsCert === undefined) !== (tlsKey === undefined)) {
    throw new ConfigError("give tlsCert and tlsKey together");
  }
  const [ca, key, certificate] = Object.entries({ tlsCa, tlsKey, tlsCert }).map(([name, given]) => {
    const pem =
      given === undefined ? null : toBuffer(given, `${name} must be a Buffer or a string`);
    if (pem?.includes("-----BEGIN") === false) {
      throw new ConfigError(`${name} must be the PEM itself; read a file with readFileSync`);
    }
    return pem;
  });
  try {
    // Node would ignore a damaged CA file, and then trust nobody.
    if (ca) new X509Certificate(ca);
    return grpc.credentials.createSsl(ca, key, certificate);
  } catch (cause) {
    throw new ConfigError(`cannot set up TLS: ${String(cause)}`, { cause });
  }
}
