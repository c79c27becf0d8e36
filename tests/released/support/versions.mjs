// The two versions that these tests hold together.
import { test } from "node:test";
import { BINARY } from "../../support/doorbell.mjs";
import { RELEASED_BINARY } from "../../support/released.mjs";

export const RELEASED = { name: "0.1", binary: RELEASED_BINARY };
export const CURRENT = { name: "this version", binary: BINARY };

/** Runs `body(t, binary)` on this version, and on 0.1 to prove that it asks only what 0.1 did. */
export function testBoth(title, body) {
  for (const { name, binary } of [RELEASED, CURRENT]) {
    test(`${title} (${name})`, (t) => body(t, binary));
  }
}

/** Runs `work(binary)` for both versions at once, and gives 0.1's result and then this one's. */
export async function withBoth(work) {
  const results = [RELEASED, CURRENT].map(({ binary }) => work(binary));
  // A test that ended at the first failure would leave the other's programs running.
  await Promise.allSettled(results);
  return Promise.all(results);
}
