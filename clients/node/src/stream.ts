// One Pipeline stream: requests out in batches, and replies matched to them in order.

import * as grpc from "@grpc/grpc-js";

import { type Connection, SERVICE } from "./connection";
import { type CacheError, OutcomeUnknownError, RejectedError } from "./errors";
import { type Kind, type PipelineResponse, batch, pipelineResponse } from "./messages";

const BATCH_OPERATIONS = 1000;
const BATCH_BYTES = 1 << 20;

export interface Operation {
  readonly kind: Kind;
  /** Its PipelineRequest. */
  readonly bytes: Buffer;
  readonly startedAt: number;
  readonly deadline: number;
  readonly resolve: (response: never) => void;
  readonly reject: (error: CacheError) => void;
  /** Its caller has been told that it timed out. */
  isOver: boolean;
  /** Gets a reply that comes after that. */
  readonly onLateReply: ((response: never) => void) | undefined;
}

export interface StreamListener {
  /** It has opened, or can take the next message. */
  onReady(): void;
  onReplies(): void;
  onEnd(status: grpc.StatusObject): void;
}

/** The operations of one message. */
interface Sent {
  readonly operations: Operation[];
  answered: number;
}

export class Stream {
  /** Nothing is sent until the server has accepted it, so a failure to connect leaves no doubt. */
  isOpen = false;
  hasAnswered = false;
  /** When it began, opened or last gave a reply. */
  aliveAt = performance.now();
  #isWriting = false;
  #takesBatches = false;
  readonly #sent: Sent[] = [];
  // The call itself, since Node's stream classes would buffer replies behind the status.
  readonly #call: ReturnType<grpc.Channel["createCall"]>;

  constructor(
    connection: Connection,
    slot: number | undefined,
    private readonly listener: StreamListener,
  ) {
    const metadata = connection.metadata(slot);
    // After any status but OK, grpc-js drops the replies that it has not yet delivered.
    metadata.set("warmcache-end-with-ok", "1");
    const channel = connection.stub.getChannel();
    this.#call = channel.createCall(`${SERVICE}/Pipeline`, Infinity, null, null, null);
    this.#call.start(metadata, {
      onReceiveMetadata: (headers) => {
        // A proxy's own error page has headers too.
        this.isOpen = String(headers.get("content-type")[0]).startsWith("application/grpc");
        this.#takesBatches = headers.get("warmcache-batch").length > 0;
        this.aliveAt = performance.now();
        listener.onReady();
      },
      onReceiveMessage: (bytes: Buffer) => {
        this.#receive(bytes);
      },
      onReceiveStatus: (status) => {
        listener.onEnd(status);
      },
    });
    this.#call.startRead();
  }

  get canSend(): boolean {
    return this.isOpen && !this.#isWriting;
  }

  /** Takes one message's worth from the front of `queued`. */
  send(queued: Operation[]): void {
    const most = this.#takesBatches ? BATCH_OPERATIONS : 1;
    let [count, bytes] = [0, 0];
    for (const operation of queued) {
      bytes += operation.bytes.length;
      if (count === most || (count > 0 && bytes > BATCH_BYTES)) break;
      count++;
    }
    const operations = queued.splice(0, count);
    this.#sent.push({ operations, answered: 0 });
    this.#isWriting = true;
    const only = count === 1 ? operations[0] : undefined;
    this.#call.sendMessageWithContext(
      { callback: this.#onWritten },
      only?.bytes ?? batch(operations),
    );
  }

  /** In the order sent, with those that have timed out. */
  unanswered(): Operation[] {
    return this.#sent.flatMap(({ operations, answered }) => operations.slice(answered));
  }

  cancel(cause: string): void {
    this.#call.cancelWithStatus(grpc.status.CANCELLED, cause);
  }

  readonly #onWritten = (): void => {
    this.#isWriting = false;
    this.listener.onReady();
  };

  #receive(bytes: Buffer): void {
    let response: PipelineResponse;
    try {
      response = pipelineResponse.decode(bytes);
    } catch (error) {
      this.cancel(`a reply cannot be read: ${String(error)}`);
      return;
    }
    if (response.batch.length > 0) {
      for (const each of response.batch) this.#answer(each);
    } else {
      // The reply to a single request, or the refusal of a whole batch.
      const message = this.#sent[0];
      while (message && this.#sent[0] === message) this.#answer(response);
    }
    this.hasAnswered = true;
    this.aliveAt = performance.now();
    this.#call.startRead();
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
      operation.reject(new RejectedError(response.error.message, response.error.code));
    } else {
      operation.reject(new OutcomeUnknownError("the server's reply does not match the request"));
    }
  }
}
