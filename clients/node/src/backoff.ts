const FIRST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 500;

/** Doubles with each failure, with jitter so that a fleet does not reconnect in step. */
export function pauseMs(failures: number): number {
  const ceiling = Math.min(FIRST_PAUSE_MS * 2 ** (failures - 1), LONGEST_PAUSE_MS);
  return ceiling * (0.5 + Math.random() / 2);
}
