// The calls on a whole cache. They need its own token, or an admin's.

import { pauseMs } from "./backoff";
import { after, clearTimeout, now } from "./clock";
import { toMs } from "./convert";
import { ConfigError, OutcomeUnknownError, UnavailableError } from "./errors";
import { type Codec, clearRequest, clearResponse, toNumber } from "./messages";
import { listKeysRequest, listKeysResponse, statsResponse } from "./messages";
import type { Session } from "./session";
import { Call, type Method } from "./transport/call";
import { Code, type Status, errorOf } from "./transport/status";
import type { Stats } from "./types";

export class WholeCache {
  constructor(
    private readonly session: Session,
    private readonly timeoutMs: number,
  ) {}

  async clear(prefix: string): Promise<number> {
    const [reply] = await this.#call("Clear", clearRequest.encode({ prefix }), clearResponse);
    return toNumber(reply?.removed ?? 0);
  }

  async keys(prefix: string): Promise<string[]> {
    const request = listKeysRequest.encode({ prefix });
    return (await this.#call("ListKeys", request, listKeysResponse)).flatMap((it) => it.keys);
  }

  async stats(): Promise<Stats> {
    const [stats] = await this.#call("GetStats", Buffer.alloc(0), statsResponse);
    if (!stats) throw new UnavailableError("the server's reply does not match the request");
    return {
      size: toNumber(stats.size),
      maxCapacity: toNumber(stats.maxCapacity),
      usedBytes: toNumber(stats.usedBytes),
      maxBytes: toNumber(stats.maxBytes),
      hits: toNumber(stats.hits),
      misses: toNumber(stats.misses),
      hitRate: stats.hitRate,
      writes: toNumber(stats.writes),
      evictions: toNumber(stats.evictions),
      expirations: toNumber(stats.expirations),
      defaultTtlMs: toMs(stats.defaultTtl),
    };
  }

  async #call<T>(method: Method, request: Buffer, response: Codec<T>): Promise<T[]> {
    const [{ session, timeoutMs }, startedAt] = [this, now()];
    if (session.slotOf("") !== undefined) {
      throw new ConfigError(
        "this call works on one node, and a tier's proxy does not pass it on: call each node, " +
          "with a client that has no slots",
      );
    }
    for (let failures = 1; ; failures++) {
      await session.confirm(timeoutMs, startedAt);
      const replies: T[] = [];
      const keep = (bytes: Buffer) => replies.push(response.decode(bytes));
      const status = await this.#attempt(method, request, startedAt + timeoutMs - now(), keep);
      if (status.code === Code.OK) return replies;
      const [error, pause] = [errorOf(status), pauseMs(failures)];
      if (!(error instanceof UnavailableError)) throw error;
      if (method === "Clear" && !status.isUnapplied) throw new OutcomeUnknownError(error.message);
      if (now() + pause >= startedAt + timeoutMs) throw error;
      await new Promise<void>((resolve) => after(pause, resolve));
    }
  }

  #attempt(method: Method, request: Buffer, leftMs: number, onMessage: (bytes: Buffer) => void) {
    const connection = this.session.connection();
    return new Promise<Status>((resolve) => {
      const call = new Call(connection, method, undefined, {
        onMessage,
        onEnd: (status) => {
          clearTimeout(timer);
          resolve(status);
        },
      });
      const timer = after(leftMs, () => {
        call.cancel("no reply came before the deadline");
      });
      call.finish(request);
    });
  }
}
