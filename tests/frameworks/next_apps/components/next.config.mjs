const handler = import.meta.resolve("./handler.mjs");

export default {
  cacheComponents: true,
  partialPrefetching: true,
  cacheHandler: handler,
  cacheHandlers: { default: handler },
  // The packages are links to other places.
  turbopack: { root: "/" },
};
