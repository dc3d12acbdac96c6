// Next.js's `cacheHandler`: pages, route handlers, images, and the data of fetch and unstable_cache.

import { buildIn } from "./build";
import { withoutMarks } from "./marks";
import type { PageTickets } from "./pageTickets";
import { type Store, type Ticket, YEAR_MS } from "./store";
import { isPast, timestamp } from "./time";

export interface Context {
  serverDistDir?: string;
  _requestHeaders?: Record<string, unknown>;
}

interface GetContext {
  kind: string;
  isFallback?: boolean;
  revalidate?: number | false;
  tags?: string[];
  softTags?: string[];
}

interface SetContext {
  fetchCache?: boolean;
  tags?: string[];
  cacheControl?: CacheControl;
}

/** In seconds. */
interface CacheControl {
  revalidate: number | false;
  expire?: number;
}

interface Value {
  kind: string;
  revalidate?: number;
  headers?: Record<string, unknown>;
}

interface Entry {
  /** Null is a page that was not found. */
  value: Value | null;
  lastModified: number;
  cacheControl: CacheControl | undefined;
}

const TAGS_HEADER = "x-next-cache-tags";
/** Next.js renders a page whose entry is this, and never serves it. */
const EXPIRED: Entry = { value: { kind: "PAGES" }, lastModified: -1, cacheControl: undefined };

/** Next.js makes one or more for each request, and one for all images. */
export class RouteCache {
  readonly #reads = new Map<string, { ticket: Ticket; tags: string[] }>();
  readonly #madeAt = timestamp();
  /** As by `res.revalidate`. A visitor who forges the header only causes a lease. */
  readonly #isOnDemand: boolean;

  constructor(
    private readonly store: Store,
    private readonly pageTickets: PageTickets,
    private readonly context: Context,
  ) {
    this.#isOnDemand = context._requestHeaders?.["x-prerender-revalidate"] !== undefined;
  }

  async get(name: string, context: GetContext): Promise<Entry | null> {
    const shell = context.isFallback && buildIn(this.context.serverDistDir).emptyShells.get(name);
    if (shell) {
      return { value: shell, lastModified: timestamp(), cacheControl: { revalidate: false } };
    }
    const key = this.#key(name, context.kind);
    const tags = [...(context.tags ?? []), ...(context.softTags ?? [])];
    const { value, ticket } = await this.store.read<Entry>(key, {
      readerTags: context.kind === "FETCH" ? tags : undefined,
      isDue: (entry) => this.#isOnDemand || isStale(entry, context),
    });
    // The first is kept, or an earlier render could be stored under a later lease.
    if (ticket && context.kind !== "IMAGE" && !this.#reads.has(key)) {
      this.#reads.set(key, { ticket, tags });
    }
    if (ticket && context.kind === "APP_PAGE") this.pageTickets.add(key, ticket);
    if (value) return value;
    // For a plain miss, Next.js would answer with the build's 404.
    const wasNotFound =
      context.kind === "PAGES" && buildIn(this.context.serverDistDir).didNotFind(name);
    return wasNotFound ? EXPIRED : null;
  }

  async set(name: string, value: Value | null, context: SetContext): Promise<void> {
    // When a render fails, Next.js stores the previous value again.
    if (value === EXPIRED.value) return;
    const { cacheControl } = context;
    const key = this.#key(name, context.fetchCache ? "FETCH" : value?.kind);
    const read = this.#reads.get(key);
    const header = value?.headers?.[TAGS_HEADER];
    const pageTags = typeof header === "string" ? header.split(",") : [];
    if (value && header) {
      const headers = { ...value.headers, [TAGS_HEADER]: withoutMarks(pageTags).join() };
      value = { ...value, headers };
    }
    const item = {
      value: { value, lastModified: timestamp(), cacheControl } satisfies Entry,
      tags: [...pageTags, ...(context.tags ?? []), ...(read?.tags ?? [])],
      ttlMs: cacheControl?.expire ? cacheControl.expire * 1000 : YEAR_MS,
    };
    // An image has no tags, so nothing can outdate it.
    if (value?.kind === "IMAGE") {
      await this.store.write(key, item, undefined);
      return;
    }
    const ticket = read?.ticket ?? this.pageTickets.since(this.#madeAt, key);
    const isStored = ticket !== undefined && (await this.store.write(key, item, ticket));
    // Next.js has made it again on demand, so the entry that is there is out of date.
    if (!isStored && (!ticket || this.#isOnDemand)) await this.store.remove(key);
  }

  revalidateTag(tags: string | string[]): Promise<void> {
    return this.store.revalidate([tags].flat());
  }

  resetRequestCache(): void {
    // Nothing is kept from one request to the next.
  }

  #key(name: string, kind: string | undefined): string {
    if (kind === "FETCH") return `next:data:${name}`;
    if (kind === "IMAGE") return `next:image:${name}`;
    // A page names its build's scripts, so no other build may serve it.
    return `next:page:${buildIn(this.context.serverDistDir).id}:${name}`;
  }
}

function isStale({ value, lastModified, cacheControl }: Entry, context: GetContext): boolean {
  if (value?.kind !== "FETCH") return isPast(lastModified, cacheControl?.revalidate);
  // As in Next.js, `false` leaves it to the entry.
  return isPast(lastModified, context.revalidate ? context.revalidate : value.revalidate);
}
