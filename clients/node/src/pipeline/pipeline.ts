// The queue that all callers of a slot share. Its stream is opened on demand, and again after it
// breaks or goes silent.

import { pauseMs } from "../backoff";
import { type Timer, after, clearTimeout, now, setImmediate, soon } from "../clock";
import { OutcomeUnknownError, UnavailableError } from "../errors";
import type { GetResponse, Kind, Requests, Responses } from "../messages";
import { single, toBigInt } from "../messages";
import { Deadlines } from "./deadlines";
import { ALL_FEATURES, CLUSTER, OF_ANY_CALL, needsOf, refusal } from "./features";
import { Fences } from "./fences";
import { Operation } from "./operation";
import type { Monitor } from "../routing/monitor";
import { SILENCE_MS, type Slot } from "../routing/outages";
import { Stream } from "./stream";
import { type Status, errorOf } from "../transport/status";

/**
 * A stream that gives no reply for this long, while calls time out, is replaced. Behind a proxy,
 * the connection can be well while the stream leads nowhere.
 */
const LONGEST_SILENCE_MS = 1000;
const RELEASE_TIMEOUT_MS = 1000;
const NO_REPLY = "no reply came before the deadline";

export class Pipeline {
  readonly fences = new Fences({
    waiting: () => this.#sent().concat(this.#queued),
    onOpened: () => {
      this.#flushSoon();
    },
  });
  /** Not yet given to any stream, so safe to send on the next. */
  #queued: Operation[] = [];
  #stream: Stream | undefined;
  /** Replaced, but callers with later deadlines may yet be answered. Later calls wait for that. */
  readonly #leftBehind = new Set<Stream>();
  #willFlush = false;
  /** The stream whose writes wait for a ping. */
  #pinged: Stream | undefined;
  #failures = 0;
  #pause: Timer | undefined;
  /** The start of the first call that timed out with no sign of life from the stream. */
  #silentSince = 0;
  readonly #deadlines: Deadlines;
  #onIdle: (() => void) | undefined;
  #isClosed = false;

  constructor(
    readonly monitor: Monitor,
    private readonly slot: Slot,
    /** The features that every call needs. */
    private readonly needs: number,
    /** Puts a flush off until the callers that are ready have run. */
    private readonly defer: (flush: () => void) => void = soon,
  ) {
    const waiting = () => this.#sent().concat(this.#queued);
    this.#deadlines = new Deadlines(monitor, slot, { waiting, expire: this.#expire });
  }

  call<K extends Kind>(
    kind: K,
    request: Requests[K],
    timeoutMs: number,
    startedAt = now(),
  ): Promise<Responses[K]> {
    if (this.monitor.isDownFor(this.slot, timeoutMs, startedAt)) {
      const error = this.monitor.cause(this.slot) ?? new UnavailableError(NO_REPLY);
      // Or a caller that tries again at once would block the event loop, and so the probes.
      return new Promise((_, reject) => setImmediate(reject, error));
    }
    const bytes = single(kind, request);
    const needs = this.needs | needsOf(kind, request);
    const late = kind === "get" && "lease" in request ? this.#releaser(request.key) : undefined;
    return new Promise((resolve, reject) => {
      const answer = late ? this.#releaseIfClosing(late, resolve) : resolve;
      const operation = new Operation(
        kind,
        bytes,
        needs,
        startedAt,
        timeoutMs,
        answer,
        reject,
        late,
      );
      this.#queued.push(operation);
      this.#deadlines.add(operation);
      this.#flushSoon();
    });
  }

  /** Throws if the server is known to lack a feature. */
  require(needs: number): void {
    const error = refusal(this.#stream?.features ?? ALL_FEATURES, needs);
    if (error) throw error;
  }

  /** Waits for the calls in progress. */
  async close(): Promise<void> {
    // A late lease can add a call just after the last has ended.
    while (!this.#isIdle()) await new Promise<void>((resolve) => (this.#onIdle = resolve));
    this.#isClosed = true;
    this.#deadlines.stop();
    clearTimeout(this.#pause);
    const streams = this.#streams();
    this.#stream = undefined;
    for (const stream of streams) stream.cancel("the client is closed");
  }

  /** For a lease that comes too late. The key's other callers would wait until it ended. */
  #releaser(key: string): (late: GetResponse) => void {
    return ({ leaseToken }) => {
      if (toBigInt(leaseToken) === 0n || this.#isClosed) return;
      this.call("releaseLease", { key, leaseToken }, RELEASE_TIMEOUT_MS).catch(() => false);
    };
  }

  /** A closed client can neither store the value nor release the lease later. */
  #releaseIfClosing(release: (reply: GetResponse) => void, resolve: (reply: never) => void) {
    return (reply: never): void => {
      if (this.#onIdle) release(reply);
      resolve(reply);
    };
  }

  #streams(): Stream[] {
    return this.#stream ? [this.#stream, ...this.#leftBehind] : [...this.#leftBehind];
  }

  #sent(): Operation[] {
    return this.#streams().flatMap((it) => it.awaited());
  }

  #isIdle(): boolean {
    return this.#queued.length === 0 && this.#sent().length === 0;
  }

  #checkIdle(): void {
    this.fences.noteEnds();
    if (this.#onIdle && this.#isIdle()) this.#onIdle();
  }

  /** Once the callers that are ready have run, so that their calls share a message. */
  #flushSoon(): void {
    if (!this.#willFlush && this.#queued.length > 0) {
      this.#willFlush = true;
      this.defer(this.#flush);
    }
  }

  readonly #flush = (): void => {
    this.#willFlush = false;
    const time = now();
    const isLate = this.#deadlines.lateWrites(time);
    if (isLate) this.#endQueued(isLate);
    if (this.#queued.length === 0 || this.#pause) return;
    const stream = (this.#stream ??= this.#open());
    if (!stream.canSend || this.#leftBehind.size > 0) return;
    if (((OF_ANY_CALL | this.needs) & ~stream.features) !== 0) this.#refuseUnknown(stream.features);
    if (stream.connection.wasAliveNear(time) || this.#mayWrite(stream)) {
      stream.send(this.#queued, this.fences.first);
    }
  };

  #refuseUnknown(features: number): void {
    this.#queued = this.#queued.filter((operation) => {
      const error = refusal(features, operation.needs);
      if (error) operation.reject(error);
      return !error;
    });
    this.#checkIdle();
  }

  /** A write that is sent into a dead connection has an unknown outcome, so it waits for a ping. */
  #mayWrite(stream: Stream): boolean {
    const write = this.#queued.find((it) => it.isWrite);
    if (!write || stream.connection.wasAliveNear(write.startedAt)) return true;
    if (this.#pinged !== stream) void this.#ping(stream);
    return false;
  }

  async #ping(stream: Stream): Promise<void> {
    const sentAt = now();
    this.#pinged = stream;
    const isAlive = await stream.connection.ping();
    if (this.#pinged === stream) this.#pinged = undefined;
    if (stream !== this.#stream) return;
    if (!isAlive) this.#leaveBehind(stream);
    for (const operation of this.#queued) operation.leaveRoundTrip(now() - sentAt, now());
    this.#flushSoon();
  }

  #open(): Stream {
    const stream: Stream = new Stream(this.monitor.link.current(), this.slot, {
      onAlive: (time) => {
        this.#deadlines.noteAnswer(time);
      },
      onReady: () => {
        if (stream.features & CLUSTER) this.monitor.onCluster?.();
        this.#flushSoon();
      },
      onReplies: () => {
        this.#dropDeserted();
      },
      onStranded: () => {
        this.#queued = stream.takeLastReads().concat(this.#queued);
        if (stream === this.#stream) this.#leaveBehind(stream);
        this.#dropDeserted();
      },
      onEnd: (status) => {
        this.#onEnd(stream, status);
      },
    });
    return stream;
  }

  #leaveBehind(stream: Stream): void {
    this.#leftBehind.add(stream);
    this.#stream = undefined;
    this.#dropDeserted();
  }

  #dropDeserted(): void {
    for (const stream of this.#leftBehind) {
      if (!stream.isDeserted) continue;
      this.#leftBehind.delete(stream);
      stream.abandon();
      this.#flushSoon();
    }
    this.#checkIdle();
  }

  #onEnd(stream: Stream, status: Status): void {
    const again: Operation[] = [];
    for (const operation of stream.awaited()) {
      if (status.isUnapplied || !operation.isWrite) again.push(operation);
      else operation.reject(new OutcomeUnknownError(status.message));
    }
    this.#queued = again.concat(this.#queued);
    this.#leftBehind.delete(stream);
    if (stream === this.#stream) {
      this.#stream = undefined;
      this.#noteEnd(stream, status);
      this.#failures = stream.hasAnswered ? 1 : this.#failures + 1;
      // A server that ends a working stream in good order has most likely been replaced.
      if (!(stream.hasAnswered && status.isUnapplied)) {
        this.#pause = after(pauseMs(this.#failures), () => {
          this.#pause = undefined;
          this.#flush();
        });
      }
    }
    this.#flushSoon();
    this.#checkIdle();
  }

  #noteEnd(stream: Stream, status: Status): void {
    const error = errorOf(status);
    if (stream.isOpen) {
      this.monitor.doubt(this.slot, now(), SILENCE_MS);
    } else if (error instanceof UnavailableError) {
      this.monitor.noteFailure(this.slot, error);
    } else {
      this.monitor.noteAnswer(this.slot, now());
      for (const operation of this.#queued.splice(0)) operation.reject(error);
    }
  }

  readonly #expire = (isDue: (operation: Operation) => boolean): void => {
    for (const operation of this.#sent().filter(isDue)) {
      const type = operation.isWrite ? OutcomeUnknownError : UnavailableError;
      this.#giveUp(operation, new type(NO_REPLY));
    }
    this.#endQueued(isDue);
    const [stream, silentSince] = [this.#stream, this.#silentSince];
    if (stream && silentSince >= stream.aliveAt && now() - silentSince >= LONGEST_SILENCE_MS) {
      this.#leaveBehind(stream);
    }
    this.#dropDeserted();
  };

  #endQueued(isDue: (operation: Operation) => boolean): void {
    for (const operation of this.#queued.filter(isDue)) {
      const unsent = "the call could not be sent before its deadline";
      this.#giveUp(operation, this.monitor.cause(this.slot) ?? new UnavailableError(unsent));
    }
    this.#queued = this.#queued.filter((it) => !it.isOver);
    this.#checkIdle();
  }

  #giveUp(operation: Operation, error: UnavailableError | OutcomeUnknownError): void {
    operation.isOver = true;
    if (this.#stream && this.#silentSince < this.#stream.aliveAt) {
      this.#silentSince = operation.owedSince;
    }
    operation.reject(error);
  }
}
