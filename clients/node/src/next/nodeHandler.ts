// One class that serves as Next.js's `cacheHandler` and as one of its `cacheHandlers`.

import type { ClientOptions } from "../types";
import { BuildStore } from "./buildStore";
import { fromEnvironment } from "./environment";
import { type Entry, FunctionCache } from "./functionCache";
import { PageTickets } from "./pageTickets";
import { type Context, RouteCache } from "./routeCache";
import { ServerStore } from "./serverStore";
import type { Store } from "./store";

/** With no settings, it reads the environment at its first use. A build needs neither. */
export function nodeHandler(settings?: [string, ClientOptions]): new (context: never) => object {
  let opened: { store: Store; functions: FunctionCache } | undefined;
  const pageTickets = new PageTickets();

  function open() {
    if (opened) return opened;
    const isBuild = process.env.NEXT_PHASE === "phase-production-build";
    const store = isBuild ? new BuildStore() : new ServerStore(...(settings ?? fromEnvironment()));
    return (opened = { store, functions: new FunctionCache(store) });
  }

  // Next.js makes instances of `cacheHandler`, and calls each of `cacheHandlers` as it is.
  return class WarmCache extends RouteCache {
    constructor(context: Context) {
      super(open().store, pageTickets, context);
    }

    static get = (key: string, softTags: string[]) => open().functions.get(key, softTags);
    static set = (key: string, entry: Promise<Entry>) => open().functions.set(key, entry);
    static updateTags = (tags: string[]) => open().store.revalidate(tags);
    static refreshTags = () => Promise.resolve();
    /** This value tells Next.js that `get` checks the tags of the path. */
    static getExpiration = () => Promise.resolve(Infinity);
  };
}
