// Which slots are down, since when, and which to probe next. It has no clock and no socket.
//
// Behind a proxy, a client does not know which slots share a node. So when one goes down it probes
// the others (a survey), and when one comes back it probes all that are down (a sweep).

import type { UnavailableError } from "../errors";

/** `undefined` for a client without slots. */
export type Slot = number | undefined;

/** A node that says nothing for this long, when asked, is taken to be down. */
export const SILENCE_MS = 500;
/** Rounds are at most half as far apart. After a longer gap, this process has not been running. */
const LONGEST_GAP_MS = 1000;
/** With several nodes down, a few probes are likely to include the one that is back. */
const PROBES_A_ROUND = 4;
/** These keep a whole fleet's probes from loading the proxy, at a blip or when a node is slow. */
const SURVEY_AFTER_MS = 100;
const SURVEY_INTERVAL_MS = 5000;
const SURVEY_SLOTS = 256;
const SWEEP_INTERVAL_MS = 250;

/** A slot that is down, or may be. */
interface Suspect {
  readonly since: number;
  /** When it counts as down. Infinity until it has been probed. */
  downFrom: number;
  /** Undefined for silence. */
  cause?: UnavailableError;
  wantsSurvey: boolean;
}

export class Outages {
  /** In the order in which they are to be probed. */
  readonly #suspects = new Map<Slot, Suspect>();
  #nextSurveyed = 0;
  #nextSurvey = 0;
  #wantsSweep = false;
  #nextSweep = 0;
  #lastRound = 0;
  /** Until then, what is known dates from before this process was frozen. */
  #outdatedUntil = 0;

  constructor(private readonly slots: number | undefined) {}

  get isEmpty(): boolean {
    return this.#suspects.size === 0;
  }

  isSuspect(slot: Slot): boolean {
    return this.#suspects.has(slot);
  }

  doubt(slot: Slot, now: number): void {
    this.#suspect(slot, now, now);
  }

  /** The node has given no answer `since` then. */
  noteFailure(slot: Slot, since: number, cause: UnavailableError | undefined, now: number): void {
    const suspect = this.#suspect(slot, since, now);
    suspect.downFrom = now;
    suspect.cause = cause ?? suspect.cause;
  }

  noteAnswer(slot: Slot, now: number): void {
    const wasDown = (this.#suspects.get(slot)?.downFrom ?? Infinity) <= now;
    this.#suspects.delete(slot);
    this.#wantsSweep = (this.#wantsSweep || wasDown) && !this.isEmpty;
  }

  cause(slot: Slot): UnavailableError | undefined {
    return this.#suspects.get(slot)?.cause;
  }

  isDownFor(slot: Slot, timeoutMs: number, now: number): boolean {
    const suspect = this.#suspects.get(slot);
    if (!suspect || suspect.downFrom > now) return false;
    this.#noticeGap(now);
    return now >= Math.max(this.#outdatedUntil, suspect.since + timeoutMs);
  }

  /** The slots to probe in this round. */
  round(now: number): Slot[] {
    this.#noticeGap(now);
    this.#lastRound = now;
    this.#survey(now);
    const slots = this.sweep(now);
    const down = [...this.#suspects].filter(([, it]) => it.downFrom <= now);
    for (const [slot, suspect] of down.slice(0, PROBES_A_ROUND)) {
      slots.push(slot);
      this.#suspects.delete(slot);
      this.#suspects.set(slot, suspect);
    }
    for (const [slot, suspect] of this.#suspects) {
      if (suspect.downFrom !== Infinity) continue;
      suspect.downFrom = now + SILENCE_MS;
      slots.push(slot);
    }
    return slots;
  }

  /** Every suspect, if one that was down has answered. */
  sweep(now: number): Slot[] {
    if (!this.#wantsSweep || now < this.#nextSweep) return [];
    this.#wantsSweep = false;
    this.#nextSweep = now + SWEEP_INTERVAL_MS;
    return this.all();
  }

  all(): Slot[] {
    return [...this.#suspects.keys()];
  }

  #suspect(slot: Slot, since: number, now: number): Suspect {
    if (this.isEmpty) this.#lastRound = now;
    const suspect = this.#suspects.get(slot) ?? { since, downFrom: Infinity, wantsSurvey: true };
    this.#suspects.set(slot, suspect);
    return suspect;
  }

  /** Doubts the other slots. Those that fail are taken to have gone down with the first. */
  #survey(now: number): void {
    if (this.slots === undefined || now < this.#nextSurvey) return;
    const asking = [...this.#suspects.values()].filter(
      (it) => it.wantsSurvey && it.downFrom <= now,
    );
    const since = asking.reduce((earliest, it) => Math.min(earliest, it.since), Infinity);
    if (now - since < SURVEY_AFTER_MS) return;
    this.#nextSurvey = now + SURVEY_INTERVAL_MS;
    for (let left = Math.min(this.slots, SURVEY_SLOTS); left > 0; left--) {
      this.#suspect(this.#nextSurveyed, since, now);
      this.#nextSurveyed = (this.#nextSurveyed + 1) % this.slots;
    }
    for (const suspect of this.#suspects.values()) suspect.wantsSurvey = false;
  }

  #noticeGap(now: number): void {
    if (now - this.#lastRound <= LONGEST_GAP_MS) return;
    this.#lastRound = now;
    this.#outdatedUntil = now + SILENCE_MS;
  }
}
