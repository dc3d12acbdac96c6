// A get that waits while another caller loads its key.

import { pauseMs } from "../backoff";
import { after, clearTimeout, now } from "../clock";
import { duration } from "../convert";
import { type GetRequest, type GetResponse, getRequest, getResponse, toBigInt } from "../messages";
import { SILENCE_MS } from "../routing/outages";
import type { Session } from "../session";
import { Call } from "../transport/call";
import { type News, Waiter } from "../waiters";
import { Lease } from "./lease";

/** A longer wait is made of several, so that a server that has gone silent is noticed. */
const LONGEST_WAIT_MS = 5000;
/** Each takes a stream, of which a proxy allows only so many. */
const MAX_WAITING_GETS = 256;
/**
 * A wait asks for a lease this short, and renews it at once. The server may grant it just as the
 * wait is cancelled, and then nobody knows the token that would release it.
 */
const FIRST_LEASE_MS = 200;
/** On a slow link or a busy event loop, that lease is this many round trips instead. */
const FIRST_LEASE_ROUND_TRIPS = 4;

/** The server's last word, with the lease if it granted one. */
export interface Reply {
  type: "replied";
  response: GetResponse;
  lease?: Lease;
}

export type Waited = Reply | Exclude<News, { type: "changed" }>;

export class WaitingGet {
  #polls = 0;
  #firstLeaseMs = FIRST_LEASE_MS;

  constructor(
    private readonly session: Session,
    private readonly timeoutMs: number,
    private readonly request: GetRequest,
    private readonly leaseMs: number,
  ) {}

  /** Repeats the request until it hits, gets its lease, or `waitMs` is over. */
  async run(waitMs: number, sharesFailure: boolean): Promise<Waited> {
    const startedAt = now();
    let reply = await this.#getNow();
    if (!isLoading(reply) || waitMs === 0) return reply;
    const shortMs = Math.max(FIRST_LEASE_MS, FIRST_LEASE_ROUND_TRIPS * (now() - startedAt));
    this.#firstLeaseMs = Math.min(shortMs, this.leaseMs);
    const [{ waiters }, { key }, until] = [this.session, this.request, now() + waitMs];
    const waiter = new Waiter((news) =>
      // For a call that began later than `validAt`, the key may have been invalidated in between.
      news.type === "loaded" ? startedAt <= news.validAt : news.type === "changed" || sharesFailure,
    );
    waiters.join(key, waiter);
    try {
      do {
        const waited = waiter.news ? undefined : await this.#waitOnce(waiter, until);
        if (waited && !isLoading(waited)) return waited;
        const { news } = waiter;
        if (news && news.type !== "changed") return news;
        waiter.news = undefined;
        reply = waited ?? (await this.#getNow());
      } while (isLoading(reply) && now() < until);
      return reply;
    } finally {
      waiters.leave(key, waiter);
    }
  }

  async #getNow(): Promise<Reply> {
    const askedAt = now();
    const request = { ...this.request, lease: duration(this.leaseMs) };
    return this.#toReply(await this.session.call("get", request, this.timeoutMs), askedAt);
  }

  #toReply(response: GetResponse, askedAt: number): Reply {
    const [{ session, timeoutMs, leaseMs }, token] = [this, response.leaseToken];
    if (toBigInt(token) === 0n) return { type: "replied", response };
    const lease = new Lease(session, timeoutMs, this.request.key, token, leaseMs, askedAt);
    return { type: "replied", response, lease };
  }

  /** Undefined if it is time to ask again. */
  async #waitOnce(waiter: Waiter, waitUntil: number): Promise<Reply | undefined> {
    const [{ waiters }, { key }] = [this.session, this.request];
    const until = Math.min(waitUntil, now() + LONGEST_WAIT_MS);
    if (waiters.first(key) !== waiter) await waiter.pause(until - now());
    if (waiters.first(key) !== waiter || waiter.news) return undefined;
    const response = await this.#waitOnServer(waiter, until);
    if (!response) {
      await this.#pauseUnlessTold(waiter, until);
      return undefined;
    }
    if (response.entry) waiters.tell(key, { type: "changed" });
    const reply = this.#toReply(response, now());
    if (!reply.lease || (await reply.lease.renew())) return reply;
    reply.lease.end();
    // Or slow clients could pass short leases round, and none of them load.
    this.#firstLeaseMs = this.leaseMs;
    return undefined;
  }

  async #pauseUnlessTold(waiter: Waiter, until: number): Promise<void> {
    if (!waiter.news) await waiter.pause(Math.min(pauseMs(++this.#polls), until - now()));
  }

  /** Undefined if it failed, or no stream can be spared. The pipeline then shows any lasting cause. */
  async #waitOnServer(waiter: Waiter, until: number): Promise<GetResponse | undefined> {
    const { session } = this;
    if (session.waitingGets >= MAX_WAITING_GETS) return undefined;
    const connection = session.lane(this.request.key).monitor.link.current();
    const waitMs = Math.max(until - now(), 0);
    return new Promise((resolve) => {
      let reply: GetResponse | undefined;
      const call = new Call(connection, "Get", session.slotOf(this.request.key), {
        onMessage: (bytes) => (reply = getResponse.decode(bytes)),
        onEnd: () => {
          session.waitingGets--;
          clearTimeout(timer);
          for (const listeners of [session.onClose, connection.onReplaced])
            listeners.delete(cancel);
          resolve(reply);
        },
      });
      const cancel = (waiter.interrupt = call.cancel.bind(call, "it is not needed"));
      const timer = after(waitMs + Math.min(this.timeoutMs, SILENCE_MS), cancel);
      for (const listeners of [session.onClose, connection.onReplaced]) listeners.add(cancel);
      session.waitingGets++;
      const [lease, wait] = [duration(this.#firstLeaseMs), duration(waitMs)];
      call.finish(getRequest.encode({ ...this.request, lease, wait }));
    });
  }
}

function isLoading({ response }: Reply): boolean {
  return response.loading && !response.entry;
}
