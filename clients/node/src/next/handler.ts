// The cache handler for Next.js.

/// <reference types="node" preserve="true" />

import type { ClientOptions } from "../types";
import { EdgeHandler } from "./edgeHandler";
import type * as node from "./nodeHandler";

/** The default export of a file that `cacheHandler` and `cacheHandlers` can both name. */
export type Handler = new (context: never) => object;

/** For settings in code. The deadline of each call is 500 ms, unless `timeoutMs` says otherwise. */
export function createHandler(address = "127.0.0.1:50051", options: ClientOptions = {}): Handler {
  return handlerOf([address, options]);
}

/** It takes its settings from WARMCACHE_ADDR and the command line's other variables. */
export const WarmCache: Handler = handlerOf();

export default WarmCache;

function handlerOf(settings?: [string, ClientOptions]): Handler {
  // Next.js also bundles this file with middleware, where Node's modules would fail the build. Its
  // bundlers leave out the branch that is not taken.
  if (process.env.NEXT_RUNTIME === "edge") {
    return EdgeHandler;
  } else {
    // eslint-disable-next-line @typescript-eslint/no-require-imports
    return (require("./nodeHandler") as typeof node).nodeHandler(settings);
  }
}
