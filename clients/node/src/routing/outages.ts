// Which slots are down, since when, and which to probe next. It has no clock and no socket.
//
// Behind a proxy, a client does not know which slots share a node. So when one goes down it probes
// the others (a survey), and when one comes back it probes all that are down (a sweep).

import type { UnavailableError } from "../errors";

/** `undefined` for a client without slots. */
export type Slot = number | undefined;

/** A node that leaves a probe unanswered for this long is taken to be down. */
export const SILENCE_MS = 500;
/** A round that is later than this shows that the process was not running. */
const LONGEST_LAG_MS = 100;
/** With several nodes down, a few probes are likely to include the one that is back. */
const PROBES_IN_TURN = 3;
/** These keep a whole fleet's probes from loading the proxy, at a blip or when a node is slow. */
const SURVEY_AFTER_MS = 100;
const SURVEY_INTERVAL_MS = 5000;
const SURVEY_SLOTS = 256;
const SWEEP_INTERVAL_MS = 250;
/** A survey that had to wait may find another node's restart, which must not seem older than it is. */
const LONGEST_BACKDATING_MS = 2000;

/** A call's wait before a probe, and the probe's before the node is down: both fit its time-out. */
export function graceMs(timeoutMs: number): number {
  return Math.min(timeoutMs / 2, SILENCE_MS);
}

/** A slot that is down, or may be. */
interface Suspect {
  readonly since: number;
  firstProbed: number;
  /** It is down once its first probe has had no answer for this long, or there is a `cause`. */
  graceMs: number;
  cause?: UnavailableError;
  wantsSurvey: boolean;
}

function isDown(suspect: Suspect | undefined, now: number): suspect is Suspect {
  if (!suspect) return false;
  return suspect.cause !== undefined || suspect.firstProbed + suspect.graceMs <= now;
}

export class Outages {
  /** In the order in which they are to be probed. */
  readonly #suspects = new Map<Slot, Suspect>();
  /** Those that have not been probed. */
  readonly #new = new Map<Slot, Suspect>();
  /** The latest that a call has found to be down. */
  #wanted: Slot;
  #nextSurveyed = 0;
  #nextSurvey = 0;
  #wantsSweep = false;
  #nextSweep = 0;
  #nextRound = 0;
  /** Until then, what is known dates from before this process was frozen. */
  #outdatedUntil = 0;

  constructor(private readonly slots: number | undefined) {}

  get isEmpty(): boolean {
    return this.#suspects.size === 0;
  }

  isSuspect(slot: Slot): boolean {
    return this.#suspects.has(slot);
  }

  /** The node has given no answer `since` then. It has `graceMs` to answer a probe. */
  doubt(slot: Slot, since: number, graceMs: number, now: number): void {
    const suspect = this.#suspect(slot, since, now);
    suspect.graceMs = Math.min(suspect.graceMs, graceMs);
  }

  noteFailure(slot: Slot, cause: UnavailableError, now: number): void {
    this.#suspect(slot, now, now).cause = cause;
  }

  noteAnswer(slot: Slot, now: number): void {
    const wasDown = isDown(this.#suspects.get(slot), now);
    this.#suspects.delete(slot);
    this.#new.delete(slot);
    this.#wantsSweep = (this.#wantsSweep || wasDown) && !this.isEmpty;
  }

  cause(slot: Slot): UnavailableError | undefined {
    return this.#suspects.get(slot)?.cause;
  }

  isDownFor(slot: Slot, timeoutMs: number, now: number): boolean {
    const suspect = this.#suspects.get(slot);
    if (!isDown(suspect, now)) return false;
    this.#wanted = slot;
    this.#noticeLag(now);
    return now >= Math.max(this.#outdatedUntil, suspect.since + timeoutMs);
  }

  /** The slots to probe in this round. The next comes after `pauseMs`. */
  round(pauseMs: number, now: number): Slot[] {
    this.#noticeLag(now);
    this.#nextRound = now + pauseMs;
    this.#survey(now);
    const suspects = [...this.#suspects];
    const inTurn = suspects.slice(0, PROBES_IN_TURN);
    for (const [slot, suspect] of inTurn) {
      this.#suspects.delete(slot);
      this.#suspects.set(slot, suspect);
    }
    // Or a node that only a few slots know to be down would wait behind another's many.
    const youngest = suspects.sort(([, a], [, b]) => b.since - a.since).slice(0, 1);
    const wanted = this.isSuspect(this.#wanted) ? [this.#wanted] : [];
    this.#wanted = undefined;
    return [...inTurn, ...youngest].map(([slot]) => slot).concat(wanted, this.urgent(now));
  }

  /** The slots to probe without waiting for a round: new suspects, or all for a sweep. */
  urgent(now: number): Slot[] {
    const slots = [...this.#new.keys()];
    for (const suspect of this.#new.values()) suspect.firstProbed = now;
    this.#new.clear();
    if (!this.#wantsSweep || now < this.#nextSweep) return slots;
    this.#wantsSweep = false;
    this.#nextSweep = now + SWEEP_INTERVAL_MS;
    return this.all();
  }

  all(): Slot[] {
    return [...this.#suspects.keys()];
  }

  #suspect(slot: Slot, since: number, now: number): Suspect {
    if (this.isEmpty) this.#nextRound = Math.max(this.#nextRound, now);
    let suspect = this.#suspects.get(slot);
    if (!suspect) {
      suspect = { since, firstProbed: Infinity, graceMs: SILENCE_MS, wantsSurvey: true };
      this.#suspects.set(slot, suspect);
      this.#new.set(slot, suspect);
    }
    return suspect;
  }

  /** Doubts the other slots. Those that fail are taken to have gone down with the first. */
  #survey(now: number): void {
    if (this.slots === undefined || now < this.#nextSurvey) return;
    const asks = (it: Suspect) => it.wantsSurvey && it.firstProbed + SURVEY_AFTER_MS <= now;
    const asking = [...this.#suspects.values()].filter(asks);
    if (asking.length === 0) return;
    const first = asking.reduce((earliest, it) => Math.min(earliest, it.since), now);
    this.#nextSurvey = now + SURVEY_INTERVAL_MS;
    for (let left = Math.min(this.slots, SURVEY_SLOTS); left > 0; left--) {
      this.#suspect(this.#nextSurveyed, Math.max(first, now - LONGEST_BACKDATING_MS), now);
      this.#nextSurveyed = (this.#nextSurveyed + 1) % this.slots;
    }
    for (const suspect of this.#suspects.values()) suspect.wantsSurvey = false;
  }

  /** The probes' answers may be waiting to be read. */
  #noticeLag(now: number): void {
    const lagMs = now - this.#nextRound;
    if (lagMs <= LONGEST_LAG_MS) return;
    this.#nextRound = now;
    this.#outdatedUntil = now + Math.min(lagMs, SILENCE_MS);
  }
}
