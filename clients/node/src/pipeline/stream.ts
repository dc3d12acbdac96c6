// One Pipeline stream: requests out in batches, and replies matched to them in order.

import { after, now } from "../clock";
import { OutcomeUnknownError } from "../errors";
import { type PipelineResponse, batch, pipelineResponse } from "../messages";
import { ALL_FEATURES, featuresIn } from "./features";
import type { Operation } from "./operation";
import type { Slot } from "../routing/outages";
import { Call } from "../transport/call";
import type { Connection } from "../transport/connection";
import { type Status, errorOfOperation } from "../transport/status";

const BATCH_OPERATIONS = 1000;
const BATCH_BYTES = 1 << 20;
/** How long to wait for the reply to an abandoned get, in order to release any lease in it. */
const LATE_LEASE_WAIT_MS = 10_000;
/** A write on a connection that has been replaced holds up later calls, so it gets only this long. */
const STRANDED_WAIT_MS = 1000;

export interface StreamListener {
  /** The node has sent something. */
  onAlive(time: number): void;
  /** It has opened, or can take the next message. */
  onReady(): void;
  onReplies(): void;
  /** Its connection has been replaced. If that was only slow, replies may still come. */
  onStranded(): void;
  onEnd(status: Status): void;
}

/** The operations of one message. */
interface Sent {
  readonly operations: Operation[];
  answered: number;
}

export class Stream {
  /** Nothing is sent until the server has accepted it, so a failure to connect leaves no doubt. */
  isOpen = false;
  /** Those of the server, once it is open. */
  features = ALL_FEATURES;
  hasAnswered = false;
  /** When it began, opened or last brought any bytes. */
  aliveAt = now();
  #isWriting = false;
  #takesBatches = false;
  readonly #sent: Sent[] = [];
  readonly #call: Call;

  constructor(
    readonly connection: Connection,
    slot: Slot,
    private readonly listener: StreamListener,
  ) {
    const onStranded = () => {
      const { reads } = connection;
      after(STRANDED_WAIT_MS, () => {
        const isDead = connection.reads === reads && !this.isDeserted;
        if (isDead) this.cancel("the connection went silent");
      }).unref();
      listener.onStranded();
    };
    connection.onReplaced.add(onStranded);
    this.#call = new Call(connection, "Pipeline", slot, {
      onOpen: (headers) => {
        this.isOpen = true;
        this.#takesBatches = "warmcache-batch" in headers;
        this.features = featuresIn(headers);
        connection.noteAlive(this.aliveAt);
        listener.onAlive((this.aliveAt = now()));
        listener.onReady();
      },
      onBytes: () => {
        listener.onAlive((this.aliveAt = now()));
      },
      onMessage: (bytes) => {
        this.#receive(pipelineResponse.decode(bytes));
      },
      onEnd: (status) => {
        connection.onReplaced.delete(onStranded);
        listener.onEnd(status);
      },
    });
  }

  get canSend(): boolean {
    return this.isOpen && !this.#isWriting;
  }

  /** Whether no caller waits for it. */
  get isDeserted(): boolean {
    return this.awaited().length === 0;
  }

  /** Takes one message's worth from the front of `queued`, and none with a number above `fence`. */
  send(queued: Operation[], fence: number): void {
    const most = this.#takesBatches ? BATCH_OPERATIONS : 1;
    let [count, bytes] = [0, 0];
    for (const operation of queued) {
      bytes += operation.bytes.length;
      if (count === most || operation.number > fence || (count > 0 && bytes > BATCH_BYTES)) break;
      count++;
    }
    if (count === 0) return;
    const operations = queued.splice(0, count);
    this.#sent.push({ operations, answered: 0 });
    this.#isWriting = true;
    const only = count === 1 ? operations[0] : undefined;
    this.#call.send(only?.bytes ?? batch(operations), this.#onWritten);
  }

  /** The operations whose callers wait for a reply, in the order sent. */
  awaited(): Operation[] {
    return this.#unanswered().filter((it) => !it.isOver);
  }

  /** To be sent elsewhere. A read before a write stays, or it could see that later write. */
  takeLastReads(): Operation[] {
    const awaited = this.awaited();
    return awaited.slice(awaited.findLastIndex((it) => it.isWrite) + 1).map((it) => it.again());
  }

  /** Ends it, though not while a late reply could bring a lease. */
  abandon(): void {
    const cancel = this.cancel.bind(this, "it was replaced");
    if (this.#unanswered().some((it) => it.onLateReply)) {
      this.#call.finish();
      after(LATE_LEASE_WAIT_MS, cancel).unref();
    } else {
      cancel();
    }
  }

  cancel(cause: string): void {
    this.#call.cancel(cause);
  }

  #unanswered(): Operation[] {
    return this.#sent.flatMap(({ operations, answered }) => operations.slice(answered));
  }

  readonly #onWritten = (): void => {
    this.#isWriting = false;
    this.listener.onReady();
  };

  #receive(response: PipelineResponse): void {
    const message = this.#sent[0];
    this.connection.noteAlive(message?.operations.at(-1)?.startedAt ?? 0);
    if (response.batch.length > 0) {
      for (const each of response.batch) this.#answer(each);
    } else {
      // The reply to a single request, or the refusal of a whole batch.
      while (message && this.#sent[0] === message) this.#answer(response);
    }
    this.hasAnswered = true;
    this.listener.onReplies();
  }

  #answer(response: PipelineResponse): void {
    const message = this.#sent[0];
    const operation = message?.operations[message.answered++];
    if (!message || !operation) return;
    if (message.answered === message.operations.length) this.#sent.shift();
    const reply = response[operation.kind];
    if (reply) {
      (operation.isOver ? operation.onLateReply : operation.resolve)?.(reply as never);
    } else if (response.error) {
      operation.reject(errorOfOperation(response.error));
    } else {
      operation.reject(new OutcomeUnknownError("the server's reply does not match the request"));
    }
  }
}
