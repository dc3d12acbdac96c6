// The queue that all callers share, with their deadlines. Its stream is opened on demand, and again
// after it breaks or goes silent.

import * as grpc from "@grpc/grpc-js";

import { LONGEST_TIMER_MS, pauseMs } from "./backoff";
import { type Connection, errorOf } from "./connection";
import { OutcomeUnknownError, RejectedError, UnavailableError } from "./errors";
import type { GetResponse, Kind, Requests, Responses } from "./messages";
import { pipelineRequest, toBigInt } from "./messages";
import type { Outage } from "./outage";
import { type Operation, Stream } from "./stream";

/**
 * A stream that gives no reply for this long, while calls time out, is replaced. Behind a proxy,
 * the connection can be well while the stream leads nowhere.
 */
const LONGEST_SILENCE_MS = 1000;

/** In an outage the queue is long, and some call in it is always about to time out. */
const SWEEP_INTERVAL_MS = 25;
const RELEASE_TIMEOUT_MS = 1000;

const WRITES = new Set<Kind>(["put", "remove", "setTtl", "increment"]);

export class Pipeline {
  /** Not yet given to any stream, so safe to send on the next. */
  #queued: Operation[] = [];
  #stream: Stream | undefined;
  /** Replaced, but callers with later deadlines may yet be answered. Later calls wait for that. */
  readonly #leftBehind = new Set<Stream>();
  #willFlush = false;
  #failures = 0;
  #lastFailure: UnavailableError | undefined;
  #pause: NodeJS.Timeout | undefined;
  /** The start of the first call that timed out with no sign of life from the stream. */
  #silentSince = 0;
  /** One for all the deadlines. */
  #timer: NodeJS.Timeout | undefined;
  #timerAt = Infinity;
  #onIdle: (() => void) | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly slot: number | undefined,
    private readonly outage: Outage,
  ) {}

  /** The length of the client's outage, unless this stream is open. */
  get downForMs(): number {
    return this.#stream?.isOpen ? 0 : this.outage.lengthMs;
  }

  call<K extends Kind>(kind: K, request: Requests[K], timeoutMs: number): Promise<Responses[K]> {
    const message: Partial<Requests> = {};
    message[kind] = request;
    const bytes = pipelineRequest.encode(message);
    return new Promise((resolve, reject) => {
      const startedAt = performance.now();
      const deadline = startedAt + timeoutMs;
      const onLateReply =
        "lease" in request && kind === "get" ? this.#releaser(request.key) : undefined;
      this.#queued.push({
        kind,
        bytes,
        startedAt,
        deadline,
        resolve,
        reject,
        isOver: false,
        onLateReply,
      });
      this.#expireAt(deadline);
      this.#flushSoon();
    });
  }

  /** Waits for the calls in progress. */
  async close(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.#onIdle = resolve;
      this.#checkIdle();
    });
    clearTimeout(this.#timer);
    clearTimeout(this.#pause);
    const streams = this.#streams();
    this.#stream = undefined;
    for (const stream of streams) stream.cancel("the client is closed");
  }

  /** For a lease that comes too late. The key's other callers would wait until it ended. */
  #releaser(key: string): (late: GetResponse) => void {
    return ({ leaseToken }) => {
      if (toBigInt(leaseToken) === 0n) return;
      this.call("releaseLease", { key, leaseToken }, RELEASE_TIMEOUT_MS).catch(() => false);
    };
  }

  #streams(): Stream[] {
    return this.#stream ? [this.#stream, ...this.#leftBehind] : [...this.#leftBehind];
  }

  readonly #checkIdle = (): void => {
    if (this.#onIdle && this.#queued.length === 0 && this.#streams().every(isDeserted)) {
      this.#onIdle();
    }
  };

  /** Once the callers that are ready have run, so that their calls share a message. */
  #flushSoon(): void {
    if (!this.#willFlush && this.#queued.length > 0) {
      this.#willFlush = true;
      process.nextTick(this.#flush);
    }
  }

  readonly #flush = (): void => {
    this.#willFlush = false;
    if (this.#queued.length === 0 || this.#pause) return;
    this.#stream ??= this.#open();
    if (!this.#stream.canSend || this.#leftBehind.size > 0) return;
    // The timer is late if the event loop was busy, and what has timed out must not be sent.
    const now = performance.now();
    if (now >= this.#timerAt - SWEEP_INTERVAL_MS) this.#expireQueued(now);
    if (this.#queued.length > 0) this.#stream.send(this.#queued);
  };

  #open(): Stream {
    const stream: Stream = new Stream(this.connection, this.slot, {
      onReady: () => {
        if (stream === this.#stream && stream.isOpen) {
          if (this.#lastFailure) this.outage.end();
          this.#lastFailure = undefined;
          this.#flushSoon();
        }
      },
      onReplies: () => {
        if (this.#leftBehind.has(stream) && isDeserted(stream)) stream.cancel("it was replaced");
        this.#checkIdle();
      },
      onEnd: (status) => {
        this.#onEnd(stream, status);
      },
    });
    return stream;
  }

  #onEnd(stream: Stream, status: grpc.StatusObject): void {
    // After OK, the server has answered all that it ran.
    const isOrderly = status.code === grpc.status.OK;
    const again: Operation[] = [];
    for (const operation of stream.unanswered().filter((it) => !it.isOver)) {
      if (isOrderly || !WRITES.has(operation.kind)) again.push(operation);
      else operation.reject(new OutcomeUnknownError(status.details));
    }
    this.#queued = again.concat(this.#queued);
    this.#leftBehind.delete(stream);
    if (stream === this.#stream) {
      this.#stream = undefined;
      const error = errorOf(status);
      if (!stream.isOpen && error instanceof RejectedError) {
        for (const operation of this.#queued.splice(0)) operation.reject(error);
      } else {
        const cause = status.details.replace(/ Resolution note: $/, "");
        this.#lastFailure = new UnavailableError(cause || "the server ended the stream");
        if (!stream.hasAnswered) this.outage.noteFailure(performance.now());
      }
      this.#failures = stream.hasAnswered ? 1 : this.#failures + 1;
      // A server that ends a working stream in good order has most likely been replaced.
      if (!(stream.hasAnswered && isOrderly)) {
        this.#pause = setTimeout(() => {
          this.#pause = undefined;
          this.#flush();
        }, pauseMs(this.#failures));
      }
    }
    this.#flushSoon();
    this.#checkIdle();
  }

  #expireAt(deadline: number): void {
    if (deadline >= this.#timerAt) return;
    clearTimeout(this.#timer);
    this.#timerAt = deadline;
    // Replies that came while the event loop was busy are read first.
    const expire = () => setImmediate(this.#expire);
    const ms = Math.max(deadline - performance.now(), 1);
    this.#timer = setTimeout(expire, Math.min(Math.ceil(ms), LONGEST_TIMER_MS));
  }

  readonly #expire = (): void => {
    const [now, stream] = [performance.now(), this.#stream];
    const sent = this.#streams().flatMap((it) => it.unanswered());
    for (const operation of sent) {
      if (!operation.isOver && operation.deadline <= now) this.#timeOut(operation, true);
    }
    this.#expireQueued(now);
    const waiting = sent.filter((it) => !it.isOver).concat(this.#queued);
    const next = waiting.reduce((earliest, it) => Math.min(earliest, it.deadline), Infinity);
    this.#timerAt = Infinity;
    this.#expireAt(Math.max(next, now + SWEEP_INTERVAL_MS));

    const silentSince = this.#silentSince;
    if (stream && silentSince >= stream.aliveAt && now - silentSince >= LONGEST_SILENCE_MS) {
      this.#leftBehind.add(stream);
      this.#stream = undefined;
      this.#lastFailure = new UnavailableError("the stream went silent");
      this.outage.noteFailure(silentSince);
      this.#flushSoon();
    }
    for (const old of [...this.#leftBehind].filter(isDeserted)) old.cancel("it was replaced");
    this.#checkIdle();
  };

  #expireQueued(now: number): void {
    for (const operation of this.#queued) {
      if (operation.deadline <= now) this.#timeOut(operation, false);
    }
    this.#queued = this.#queued.filter((it) => !it.isOver);
  }

  #timeOut(operation: Operation, wasSent: boolean): void {
    operation.isOver = true;
    if (this.#stream && this.#silentSince < this.#stream.aliveAt)
      this.#silentSince = operation.startedAt;
    if (wasSent) {
      const type = WRITES.has(operation.kind) ? OutcomeUnknownError : UnavailableError;
      operation.reject(new type("no reply came before the deadline"));
    } else {
      operation.reject(
        this.#lastFailure ?? new UnavailableError("the call could not be sent before its deadline"),
      );
    }
  }
}

function isDeserted(stream: Stream): boolean {
  return stream.unanswered().every((operation) => operation.isOver);
}
