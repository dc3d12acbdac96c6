// One HTTP/2 connection, and what is known of whether it is alive.

import * as http2 from "node:http2";
import type { Socket } from "node:net";

import { type Timer, after, clearTimeout, now, setImmediate } from "../clock";
import type { Target } from "./target";

const CONNECT_TIMEOUT_MS = 5000;
/** A ping goes out after this much silence, and the connection is dropped after as much again. */
const KEEPALIVE_MS = 10_000;
/**
 * After a longer pause, the connection may have been dropped without a word, or closed while this
 * process was frozen.
 */
const TRUSTED_FOR_MS = 500;

export class Connection {
  /** Whether the peer's machine has accepted it. */
  hasConnected = false;
  /** Told if another connection takes this one's place because it is silent. */
  readonly onReplaced = new Set<() => void>();
  readonly #socket: Socket;
  readonly #session: http2.ClientHttp2Session;
  readonly #headers: Record<string, string>;
  #timer: Timer;
  #trustedUntil = 0;
  #pinged: Promise<boolean> | undefined;
  #failure: unknown;
  #streams = 0;
  #isRetired = false;
  #isDestroyed = false;

  constructor(target: Target, onClose: () => void) {
    this.#headers = target.headers;
    // Node cannot ping once the peer has begun to close the connection, though a watch may go on.
    this.#socket = target.connect().setKeepAlive(true, KEEPALIVE_MS);
    this.#socket.once("connect", () => (this.hasConnected = true));
    this.#session = http2.connect(target.url, {
      createConnection: () => this.#socket,
      // In megabytes. Node would refuse new streams while a large value is in flight.
      maxSessionMemory: 1 << 20,
      settings: { enablePush: false, initialWindowSize: 16 << 20, maxFrameSize: 1 << 20 },
    });
    this.#timer = after(CONNECT_TIMEOUT_MS, () => {
      this.destroy("connecting took too long");
    }).unref();
    this.#session.once("connect", () => {
      if (this.#session.destroyed) return;
      // The largest, so that unread watches cannot hold up other streams.
      this.#session.setLocalWindowSize(2 ** 31 - 1);
      this.#keepAlive(false);
    });
    this.#socket.on("error", (error) => (this.#failure ??= error));
    this.#session.on("error", (error: Error) => (this.#failure ??= error));
    this.#session.once("close", () => {
      clearTimeout(this.#timer);
      onClose();
    });
  }

  /** Whether it takes new streams. */
  get isUsable(): boolean {
    return !(this.#isDestroyed || this.#session.closed || this.#session.destroyed);
  }

  /** Grows whenever the peer sends anything. */
  get reads(): number {
    return this.#socket.bytesRead;
  }

  /** Why it broke, if that is known. */
  get failure(): string | undefined {
    if (this.#failure === undefined) return undefined;
    // A name with several addresses gives an error for each, and no message of its own.
    const { errors, message } = this.#failure as { errors?: Error[]; message: string };
    return errors?.map((it) => it.message).join("; ") ?? message;
  }

  open(headers: http2.OutgoingHttpHeaders): http2.ClientHttp2Stream {
    this.#streams++;
    return this.#session.request({ ...headers, ...this.#headers }).once("close", () => {
      this.#streams--;
      this.#closeIfDone();
    });
  }

  /**
   * Notes a reply to something that was sent at `sentAt` or later. The time of its arrival would
   * prove nothing, since it may have lain unread in the socket.
   */
  noteAlive(sentAt: number): void {
    this.#trustedUntil = Math.max(this.#trustedUntil, sentAt + TRUSTED_FOR_MS);
  }

  wasAliveNear(time: number): boolean {
    return time < this.#trustedUntil;
  }

  /** Gives false if the connection is not open. Callers share one ping. */
  ping(): Promise<boolean> {
    if (!this.isUsable || this.#session.connecting) return Promise.resolve(false);
    const sentAt = now();
    return (this.#pinged ??= new Promise((resolve) => {
      this.#session.ping((error) => {
        this.#pinged = undefined;
        if (!error) this.noteAlive(sentAt);
        resolve(!error);
      });
    }));
  }

  /** Its streams may still be answered, and it closes after the last. */
  retire(): void {
    for (const listener of [...this.onReplaced]) listener();
    this.#isRetired = true;
    this.#closeIfDone();
  }

  destroy(cause: string): void {
    this.#failure ??= new Error(cause);
    this.#isDestroyed = true;
    // It resets the streams, so it must wait until Node is not reading, as in `Call`.
    setImmediate(() => {
      this.#session.destroy();
      // The session would wait for a frozen peer to take what is left to send.
      this.#socket.destroy();
    });
  }

  #closeIfDone(): void {
    if (this.#isRetired && this.#streams === 0) this.destroy("it was replaced");
  }

  #keepAlive(hasPinged: boolean): void {
    const [reads, startedAt] = [this.reads, now()];
    clearTimeout(this.#timer);
    this.#timer = after(KEEPALIVE_MS, () => {
      // If this process was frozen, the answer may be waiting to be read.
      const isSilent = this.reads === reads && now() - startedAt < KEEPALIVE_MS + 1000;
      if (isSilent && hasPinged) {
        this.destroy("the server stopped answering pings");
        return;
      }
      if (isSilent) void this.ping();
      this.#keepAlive(isSilent && this.isUsable);
    }).unref();
  }
}
