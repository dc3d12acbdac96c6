// Next.js bundles the cache handler with code for its edge runtime, such as this.
export function middleware() {}

export const config = { matcher: "/built" };
