module.exports = {
  cacheHandler: require.resolve("warmcache/next"),
  // The packages are links to other places.
  turbopack: { root: "/" },
};
