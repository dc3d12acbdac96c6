// One gRPC call, on an HTTP/2 stream.

import * as http2 from "node:http2";

import { setImmediate } from "../clock";
import type { Connection } from "./connection";
import { Unframer, frame } from "./framing";
import { Code, SLOT_HEADER, type Status, statusIn, statusOfHttp } from "./status";

const PATHS = {
  Get: "/warmcache.v1.CacheService/Get",
  Pipeline: "/warmcache.v1.CacheService/Pipeline",
  Watch: "/warmcache.v1.CacheService/Watch",
  Clear: "/warmcache.v1.AdminService/Clear",
  ListKeys: "/warmcache.v1.AdminService/ListKeys",
  GetStats: "/warmcache.v1.AdminService/GetStats",
  WatchShards: "/warmcache.v1.ClusterService/WatchShards",
  HealthWatch: "/grpc.health.v1.Health/Watch",
};

export type Method = keyof typeof PATHS;

export interface CallListener {
  /** The server has accepted the call. */
  onOpen?(headers: http2.IncomingHttpHeaders): void;
  /** Some bytes have come, if only part of a message. */
  onBytes?(): void;
  /** If it throws, the call ends. */
  onMessage?(message: Buffer): void;
  /** Comes once, after the last message. */
  onEnd(status: Status): void;
}

export class Call {
  readonly #stream: http2.ClientHttp2Stream;
  readonly #unframer = new Unframer();
  #status: Status | undefined;
  #streamError: Error | undefined;
  #hasEnded = false;

  constructor(
    connection: Connection,
    method: Method,
    slot: number | undefined,
    private readonly listener: CallListener,
  ) {
    const stream = (this.#stream = connection.open({
      ":method": "POST",
      ":path": PATHS[method],
      "content-type": "application/grpc",
      te: "trailers",
      ...(slot === undefined ? {} : { [SLOT_HEADER]: slot }),
    }));
    stream.on("response", (headers) => {
      const isGrpc = headers["content-type"]?.startsWith("application/grpc");
      const status = statusIn(headers) ?? (isGrpc ? null : statusOfHttp(headers[":status"] ?? 0));
      if (status) this.#end(status);
      else if (!this.#hasEnded) listener.onOpen?.(headers);
    });
    stream.on("data", this.#receive);
    stream.on("trailers", (trailers: http2.IncomingHttpHeaders) => {
      this.#status = statusIn(trailers);
    });
    stream.on("end", () => {
      if (this.#status) this.#end(this.#status);
    });
    stream.on("error", (error: Error) => (this.#streamError = error));
    stream.on("close", () => {
      const message = connection.failure ?? this.#streamError?.message ?? "the stream was closed";
      // The server's status does not hold if some of its replies are lost with the stream.
      const status = stream.readableLength === 0 ? this.#status : undefined;
      this.#end(status ?? { code: Code.UNAVAILABLE, message });
    });
  }

  /** `onSent` is called once the message has left, or never will. */
  send(message: Buffer, onSent: () => void): void {
    this.#stream.write(frame(message), onSent);
  }

  /** Sends the last message, if there is one. */
  finish(message?: Buffer): void {
    this.#stream.end(message && frame(message));
  }

  /** While it is paused, flow control holds the server back. */
  pause(): void {
    this.#stream.pause();
  }

  resume(): void {
    this.#stream.resume();
  }

  cancel(cause: string): void {
    this.#end({ code: Code.CANCELLED, message: cause });
  }

  readonly #receive = (chunk: Buffer): void => {
    try {
      this.listener.onBytes?.();
      this.#unframer.push(chunk, this.#deliver);
    } catch (error) {
      this.cancel(`a reply cannot be read: ${String(error)}`);
    }
  };

  readonly #deliver = (message: Buffer): void => {
    if (!this.#hasEnded) this.listener.onMessage?.(message);
  };

  #end(status: Status): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    // Node runs a reply's callbacks and promises while it is still reading. To reset a stream then
    // can free the one that is being read, which corrupts the process's memory.
    if (!this.#stream.closed) {
      setImmediate(() => {
        this.#stream.close(http2.constants.NGHTTP2_CANCEL);
      });
    }
    this.#stream.resume();
    this.listener.onEnd(status);
  }
}
