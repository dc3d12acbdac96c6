// The handler in Next.js's edge runtime, which has no sockets. It caches nothing.

const nothing = () => Promise.resolve(undefined);
const refuse = () =>
  Promise.reject(new Error("warmcache cannot revalidate from the edge runtime; use Node.js's"));

export class EdgeHandler {
  get = nothing;
  set = nothing;
  revalidateTag = refuse;
  resetRequestCache = nothing;

  static get = nothing;
  static set = nothing;
  static updateTags = refuse;
  static refreshTags = nothing;
  static getExpiration = () => Promise.resolve(0);
}
