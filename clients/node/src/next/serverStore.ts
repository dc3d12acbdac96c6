// Next.js's entries on the server.
//
// A render stores its result under a lease, which the server declines if one of its tags was
// invalidated meanwhile. Next.js does not say when a render ends without a result, so nobody waits
// for a lease. Its holder shows the token to the other instances, and the first to finish uses it.

import { AsyncLocalStorage } from "node:async_hooks";
import { deserialize, serialize } from "node:v8";

import { DEFAULT_TIMEOUT_MS, reportWrite } from "../backends";
import { Client } from "../client";
import { duration, putRequest, valueOf } from "../convert";
import { OutcomeUnknownError } from "../errors";
import { type GetResponse, type Requests, type Responses, toBigInt } from "../messages";
import { Observation } from "../observer";
import { Session } from "../session";
import { isPassing } from "../transport/status";
import type { ClientOptions } from "../types";
import { History, type Position, earlier } from "./history";
import { marksIn, withoutMarks } from "./marks";
import { ALL, entryTags, keyName, tagName } from "./names";
import { Revalidations } from "./revalidations";
import { type Found, type Item, type Lookup, type Store, type Ticket, YEAR_MS } from "./store";
import { timestamp } from "./time";

/** A render that takes longer is not stored. By default Next.js's build gives a page 60 s. */
const LEASE_MS = 120_000;
const LEASE = { lease: duration(LEASE_MS) };
/** No entry has this long to live, so a hit gets a lease too. */
const LEASE_ON_HIT = { ...LEASE, refreshBefore: duration(2 * YEAR_MS) };

interface Stored<T> {
  value: T;
  /** Those that the server holds for it. */
  tags: string[];
  position: Position | undefined;
}

/**
 * Runs work outside the caller's render. The connection would keep that render in memory, and
 * Next.js would take the client's use of the clock and of random numbers for the page's.
 */
const outside = AsyncLocalStorage.snapshot();

export class ServerStore implements Store {
  readonly #session: Session;
  readonly #client: Client;
  readonly #timeoutMs: number;
  readonly #revalidations: Revalidations;

  constructor(
    address: string,
    private readonly options: ClientOptions,
  ) {
    this.#timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    this.#session = new Session(address, options);
    this.#client = new Client(this.#session, { ...options, timeoutMs: this.#timeoutMs });
    this.#revalidations = new Revalidations(this.#client);
  }

  async read<T>(key: string, lookup: Lookup<T>): Promise<Found<T>> {
    try {
      return await outside(async () => {
        // Or this instance could serve what it has revalidated itself.
        await this.#revalidations.sent();
        return this.#read(keyName(key), lookup);
      });
    } catch (error) {
      if (!isOutage(error)) throw error;
      this.#session.warn(error);
      return { ticket: { takenAt: timestamp() } };
    }
  }

  async write(key: string, item: Item, ticket: Ticket | undefined): Promise<boolean> {
    if (ticket && ticket.leaseToken === undefined) return false;
    try {
      return await outside(() => this.#write(keyName(key), item, ticket));
    } catch (error) {
      this.#session.warn(error);
      return false;
    }
  }

  remove(key: string): Promise<void> {
    return this.#invalidate(() => this.#revalidations.add({ keys: [key] }));
  }

  revalidate(tags: string[]): Promise<void> {
    return this.#invalidate(() => this.#revalidations.add({ tags }));
  }

  async #invalidate(work: () => Promise<unknown>): Promise<void> {
    try {
      await outside(work);
    } catch (error) {
      reportWrite(this.options, error);
      // It will be sent again. An error here would fail a server action whose work is done.
      if (!isOutage(error)) throw error;
    }
  }

  async #read<T>(key: string, { readerTags, isDue }: Lookup<T>): Promise<Found<T>> {
    const get = (lease: object) => this.#call("get", { key, ...lease });
    // The two travel in one message, and the position is from before the value.
    const [history, first] = await Promise.all([
      readerTags && History.read(this.#client),
      get(LEASE),
    ]);
    const position = history?.position;
    const usable = ({ entry }: GetResponse) => {
      const stored = parse<T>(entry && valueOf(entry));
      const others = readerTags?.map(tagName).filter((tag) => !stored?.tags.includes(tag)) ?? [];
      return history?.hasSince(stored?.position, others) ? undefined : stored?.value;
    };
    const value = usable(first);
    if (value !== undefined && !isDue(value)) return { value, position };
    const reply = first.entry ? await get(LEASE_ON_HIT) : first;
    const leaseToken = await this.#shareToken(key, reply);
    const ticket = { leaseToken, position, takenAt: timestamp() };
    // If a render fails, Next.js stores this value again. So it must be no older than the lease.
    return { value: usable(reply), position, ticket };
  }

  async #shareToken(key: string, reply: GetResponse): Promise<string | undefined> {
    if (reply.loading) return (await this.#client.peek(tokenKey(key)))?.value?.toString();
    const token = toBigInt(reply.leaseToken);
    if (token === 0n) return undefined;
    this.#client.put(tokenKey(key), String(token), { ttlMs: LEASE_MS }).catch(this.#session.warn);
    return String(token);
  }

  async #write(key: string, item: Item, ticket: Ticket | undefined): Promise<boolean> {
    const [ownTags, marks] = [withoutMarks(item.tags), marksIn(item.tags)];
    const tags = entryTags(ownTags);
    const position = marks.length > 0 ? marks.reduce(earlier) : ticket?.position;
    const leaseToken = ticket?.leaseToken;
    // The lease covers only the time since it was taken.
    if (leaseToken !== undefined && position !== ticket?.position) {
      const history = await History.read(this.#client);
      if (history.hasSince(position, [ALL, ...ownTags.map(tagName)])) {
        // Later calls under this lease would be taken to be as old as this one.
        await this.#session.call("releaseLease", { key, leaseToken }, this.#timeoutMs);
        return false;
      }
    }
    const stored: Stored<unknown> = { value: item.value, tags, position };
    const ttlMs = Math.min(item.ttlMs, YEAR_MS);
    const request = putRequest(key, serialize(stored), { ttlMs, tags });
    if (leaseToken !== undefined) request.condition = { leaseToken };
    const reply = await this.#call("put", request);
    if (reply.stored) this.#client.remove(tokenKey(key)).catch(this.#session.warn);
    return reply.stored;
  }

  /** For the calls with a lease, which Client does not offer. */
  async #call<K extends "get" | "put">(kind: K, request: Requests[K]): Promise<Responses[K]> {
    const call = new Observation(kind, request.key);
    try {
      const reply = await this.#session.call(kind, request, this.#timeoutMs);
      if ("entry" in reply) call.noteRead(reply.entry !== null);
      return reply;
    } catch (error) {
      call.noteError(error);
      throw error;
    } finally {
      this.#session.observer.finish(call);
    }
  }
}

function isOutage(error: unknown): boolean {
  return isPassing(error) || error instanceof OutcomeUnknownError;
}

function tokenKey(key: string): string {
  return `next:lease:${key}`;
}

/** Undefined for what cannot be read, such as an entry in a later Node's format. */
function parse<T>(bytes: Buffer | null): Stored<T> | undefined {
  try {
    const stored = bytes && (deserialize(bytes) as Partial<Stored<T>>);
    return Array.isArray(stored?.tags) ? (stored as Stored<T>) : undefined;
  } catch {
    return undefined;
  }
}
