// Following where a cluster's slots are.

import { pauseMs } from "../backoff";
import { after } from "../clock";
import { type ShardMap, shardMap, toBigInt } from "../messages";
import { Call } from "../transport/call";
import type { Link } from "./link";

/** More than any cluster has. */
const MOST_SLOTS = 1 << 16;

export class MapWatch {
  #latest: ShardMap | undefined;
  #failures = 0;
  #isClosed = false;

  /** `onMap` is told of each later map, from when the cluster first has several shards. */
  constructor(
    private readonly link: Link,
    private readonly onMap: (map: ShardMap) => void,
  ) {
    this.#open();
  }

  close(): void {
    this.#isClosed = true;
  }

  readonly #open = (): void => {
    if (this.#isClosed) return;
    const connection = this.link.current();
    const cancel = () => {
      call.cancel("its connection was replaced");
    };
    const call = new Call(connection, "WatchShards", undefined, {
      onMessage: (bytes) => {
        this.#failures = 0;
        this.#learn(shardMap.decode(bytes));
      },
      onEnd: () => {
        connection.onReplaced.delete(cancel);
        after(this.#failures++ === 0 ? 0 : 4 * pauseMs(this.#failures), this.#open).unref();
      },
    });
    connection.onReplaced.add(cancel);
    call.finish(Buffer.alloc(0));
  };

  #learn(map: ShardMap): void {
    const latest = this.#latest;
    const isNeeded = latest
      ? toBigInt(latest.cluster) !== toBigInt(map.cluster) ||
        toBigInt(latest.serial) < toBigInt(map.serial)
      : map.shards.length > 1;
    if (isNeeded && !this.#isClosed && map.slotCount > 0 && map.slotCount <= MOST_SLOTS) {
      this.onMap((this.#latest = map));
    }
  }
}
