// Following the values that leave a node.

import type * as grpc from "@grpc/grpc-js";

import { LONGEST_TIMER_MS } from "./backoff";
import { SERVICE, errorOf } from "./connection";
import { valueOf } from "./convert";
import { UnavailableError } from "./errors";
import { type WatchResponse, toNumber, watchRequest, watchResponse } from "./messages";
import type { Session } from "./session";
import type { RemovalCause, Watch, WatchEvent } from "./types";

/** By their number in cache.proto. A cause that a later server adds is still a removal. */
const CAUSES: RemovalCause[] = ["removed", "evicted", "expired", "removed", "replaced", "cleared"];

/** Resolves once the server has begun to note removals. */
export async function openWatch(
  session: Session,
  request: { prefix: string; includeValues?: boolean },
  timeoutMs: number,
): Promise<Watch> {
  const connection = session.connection();
  const [path, metadata] = [`${SERVICE}/Watch`, connection.metadata(undefined)];
  const { stub } = connection;
  const call = stub.makeServerStreamRequest(
    path,
    watchRequest.encode,
    watchResponse.decode,
    request,
    metadata,
  );
  let isClosed = false;
  const close = () => {
    isClosed = true;
    session.onClose.delete(close);
    call.cancel();
  };
  session.onClose.add(close);

  let failure: Error | undefined;
  let timer: NodeJS.Timeout | undefined;
  await new Promise<void>((resolve) => {
    call.on("metadata", () => {
      resolve();
    });
    call.on("error", (status: grpc.ServiceError) => {
      failure ??= errorOf(status);
      resolve();
    });
    timer = setTimeout(
      () => {
        failure ??= new UnavailableError("not connected before the deadline");
        resolve();
      },
      Math.min(timeoutMs, LONGEST_TIMER_MS),
    );
  });
  clearTimeout(timer);
  if (failure) {
    close();
    throw failure;
  }

  async function* events(): AsyncGenerator<WatchEvent> {
    try {
      for await (const message of call as AsyncIterable<WatchResponse>) yield* eventsOf(message);
    } catch (error) {
      failure ??= new UnavailableError(String(error));
    } finally {
      // For a loop that is left early, too.
      session.onClose.delete(close);
      call.cancel();
    }
    if (!isClosed) throw failure ?? new UnavailableError("the watch has ended");
  }
  return { [Symbol.asyncIterator]: events, close };
}

function* eventsOf({ cause, entry, dropped }: WatchResponse): Generator<WatchEvent> {
  if (toNumber(dropped) > 0) yield { type: "missed", count: toNumber(dropped) };
  if (entry) {
    const value = entry.payload && valueOf(entry);
    yield { type: "removal", key: entry.key, cause: CAUSES[cause] ?? "removed", value };
  }
}
