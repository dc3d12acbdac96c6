// Which pipeline a call goes on: the only one, its slot's in a tier, or its shard's in a cluster.

import { setImmediate } from "./clock";
import { type ShardMap, type ShardPlace, toBigInt } from "./messages";
import { CLUSTER } from "./pipeline/features";
import { Pipeline } from "./pipeline/pipeline";
import { Link } from "./routing/link";
import { MapWatch } from "./routing/mapWatch";
import { Monitor } from "./routing/monitor";
import type { Slot } from "./routing/outages";
import { slot } from "./slot";
import type { Target } from "./transport/target";

/**
 * Beside the client's own addresses, calls that are about no one key may go to this many primaries.
 * So the client outlives the nodes that it was given.
 */
const OTHER_FRONTS = 3;

interface Shard {
  place: ShardPlace;
  nodes: Target[];
  readonly direct: Pipeline;
  /** Until one of its nodes has answered. Behind a proxy, none may be in reach. */
  readonly byFront: Pipeline;
  isInReach: boolean;
}

export class Lanes {
  /** For the client's own addresses. */
  readonly front: Monitor;
  /** On the front: one for each slot in use, and one for calls without a slot. */
  readonly #pipelines = new Map<Slot, Pipeline>();
  #mapWatch: MapWatch | undefined;
  /** By id, those of the latest map. */
  #shards = new Map<number, Shard>();
  /** Also those that have left the map, until their calls have ended. */
  readonly #open = new Set<Shard>();
  /** By the cluster's slot. Empty until it has several shards. */
  #lanes: Pipeline[] = [];

  constructor(
    targets: [Target, ...Target[]],
    private readonly tierSlots: number | undefined,
    /** The features that every call needs. */
    private readonly needs: number,
  ) {
    this.front = new Monitor(new Link(targets), tierSlots);
    if (tierSlots !== undefined) return;
    this.front.onCluster = () => (this.#mapWatch ??= new MapWatch(this.front.link, this.#learn));
  }

  ofKey(key: string): Pipeline {
    const [lanes, { tierSlots }] = [this.#lanes, this];
    const lane = lanes.length > 0 ? lanes[slot(key, lanes.length)] : undefined;
    return lane ?? this.ofSlot(tierSlots === undefined ? undefined : slot(key, tierSlots));
  }

  ofSlot(slot: Slot): Pipeline {
    let pipeline = this.#pipelines.get(slot);
    if (!pipeline) {
      pipeline = new Pipeline(this.front, slot, this.needs);
      this.#pipelines.set(slot, pipeline);
    }
    return pipeline;
  }

  /** Waits for the calls in progress. */
  async close(): Promise<void> {
    this.front.onCluster = undefined;
    this.#mapWatch?.close();
    const shards = [...this.#open].map((shard) => this.#close(shard));
    await Promise.all([...shards, ...[...this.#pipelines.values()].map((it) => it.close())]);
    this.front.close();
  }

  readonly #learn = (map: ShardMap): void => {
    const [before, { link }] = [this.#shards, this.front];
    const cluster = String(BigInt.asUintN(64, toBigInt(map.cluster)));
    const shards = map.shards.map((place) => {
      const shard = before.get(place.id) ?? this.#newShard(place);
      const node = (address: string) =>
        shard.nodes.find((it) => it.address === address) ?? link.seeds[0].sibling(address) ?? [];
      [shard.place, shard.nodes] = [place, [place.primary, place.standby].flatMap(node)];
      return shard;
    });
    this.#shards = new Map(shards.map((shard) => [shard.place.id, shard]));
    this.#route(map.slotCount);
    for (const { direct, nodes } of shards) {
      direct.monitor.link.leadTo(nodes, { cluster, takesAny: false });
    }
    const primaries = shards.slice(0, OTHER_FRONTS).flatMap((shard) => shard.nodes.slice(0, 1));
    link.leadTo([...link.seeds, ...primaries], { cluster, takesAny: shards.length > 1 });
    for (const [id, shard] of before) if (!this.#shards.has(id)) this.#retire(shard);
  };

  #newShard(place: ShardPlace): Shard {
    const link = new Link(this.front.link.seeds);
    const [monitor, needs] = [new Monitor(link, undefined), this.needs | CLUSTER];
    // It waits for the other shards' replies that have come, or each would cause a message to all.
    const direct = new Pipeline(monitor, undefined, needs, setImmediate);
    const byFront = new Pipeline(this.front, undefined, this.needs);
    const shard = { place, nodes: [], direct, byFront, isInReach: false };
    link.onFound = () => {
      shard.isInReach = true;
      this.#route(this.#lanes.length);
    };
    this.#open.add(shard);
    return shard;
  }

  #route(slotCount: number): void {
    const [before, front] = [this.#lanes, this.ofSlot(undefined)];
    const lanes = Array<Pipeline>(slotCount).fill(front);
    for (const { place, direct, byFront, isInReach } of this.#shards.values()) {
      for (let at = 0; at < place.slotRanges.length; at += 2) {
        const [first = 0, last = -1] = place.slotRanges.slice(at, at + 2);
        lanes.fill(isInReach ? direct : byFront, first, last + 1);
      }
    }
    const sources = new Map<Pipeline, Set<Pipeline>>();
    lanes.forEach((lane, slot) => {
      const source = before[slot] ?? front;
      if (source !== lane) sources.set(lane, (sources.get(lane) ?? new Set()).add(source));
    });
    for (const [lane, all] of sources) for (const source of all) lane.fences.follow(source.fences);
    this.#lanes = lanes;
  }

  #retire(shard: Shard): void {
    shard.byFront.fences.afterPresentCalls(() => {
      shard.direct.fences.afterPresentCalls(() => void this.#close(shard));
    });
  }

  async #close(shard: Shard): Promise<void> {
    await Promise.all([shard.direct.close(), shard.byFront.close()]);
    shard.direct.monitor.close();
    this.#open.delete(shard);
  }
}
