// Waiting on conditions.
import { setTimeout as pause } from "node:timers/promises";

/** Generous, since it is spent only by a test that is about to fail. */
export const TIMEOUT_MS = 30_000;

/**
 * Polls `probe` until it gives something truthy, and returns that.
 * `what` completes "timed out waiting for …"; as a function it can describe the final state.
 */
export async function until(what, probe, { timeout = TIMEOUT_MS } = {}) {
  const deadline = performance.now() + timeout;
  for (;;) {
    const found = await probe();
    if (found) return found;
    if (performance.now() > deadline) {
      throw new Error(`timed out waiting for ${typeof what === "function" ? await what() : what}`);
    }
    await pause(20);
  }
}

/**
 * Gives `next(matches)`, which waits for the first match in a growing list that no earlier call
 * took. So a test can act first and wait afterwards.
 */
export function reader(list) {
  const taken = new Set();
  return async (what, matches, wait = until) => {
    const { item } = await wait(what, async () => {
      const items = await list();
      const index = items.findIndex((item, index) => !taken.has(index) && matches(item));
      return index >= 0 && taken.add(index) && { item: items[index] };
    });
    return item;
  };
}
