// What the handler needs of the build that this process serves.

import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";

interface Settings {
  config?: { deploymentId?: string };
}

interface Manifest {
  dynamicRoutes?: Record<string, { response?: string }>;
  notFoundRoutes?: string[];
}

interface Meta {
  status?: number;
  headers?: Record<string, unknown>;
  postponed?: string;
  routeCache?: { key: string };
}

const builds = new Map<string, Build>();

export function buildIn(serverDistDir = ".next/server"): Build {
  let build = builds.get(serverDistDir);
  if (!build) builds.set(serverDistDir, (build = new Build(serverDistDir)));
  return build;
}

class Build {
  readonly id: string;
  /**
   * By key, the fallback shells that have no content. Next.js fails a request for which it has to
   * render one again. These are the only pages taken from the build, since none can be out of date.
   */
  readonly emptyShells = new Map<string, Meta & { kind: string; html: string }>();
  readonly #notFound: Set<string>;

  constructor(serverDistDir: string) {
    const distDir = join(serverDistDir, "..");
    const { config } = readJson(join(distDir, "required-server-files.json")) as Settings;
    // With a deploymentId, Next.js gives every build the same BUILD_ID.
    const deployment = process.env.NEXT_DEPLOYMENT_ID ?? config?.deploymentId ?? "";
    this.id = `${readFileSync(join(distDir, "BUILD_ID"), "utf8").trim()}:${deployment}`;

    const manifest = readJson(join(distDir, "prerender-manifest.json")) as Manifest;
    this.#notFound = new Set(manifest.notFoundRoutes);
    for (const [route, { response }] of Object.entries(manifest.dynamicRoutes ?? {})) {
      if (response !== "empty") continue;
      const meta = readJson(join(serverDistDir, "app", `${route}.meta`)) as Meta;
      const postponed = withoutData(meta.postponed ?? "");
      if (!postponed) continue;
      const shell = { kind: "APP_PAGE", html: "", status: meta.status, headers: meta.headers };
      this.emptyShells.set(meta.routeCache?.key ?? route, { ...shell, postponed });
    }
  }

  /** Whether the build found no page for this key, which ends with the page's path. */
  didNotFind(key: string): boolean {
    const path = key.replace(/^\/route-cache\/\w+\/\w+\/\$/, "").replace(/^\/index(?=\/|$)/, "");
    return this.#notFound.has(path || "/");
  }
}

/** A postponed state is a length, React's state of that length, and the data that the build read. */
function withoutData(postponed: string): string | undefined {
  const [prefix, length] = /^(\d+):/.exec(postponed) ?? [];
  return prefix && `${postponed.slice(0, prefix.length + Number(length))}null`;
}

function readJson(path: string): unknown {
  return existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : {};
}
