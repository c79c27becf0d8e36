// A date and time that stand still until the test moves them. However slow the machine, nothing
// expires or is retried by surprise, and no test runs across midnight.
import { rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { tempDir } from "./cleanup.mjs";
import { fakeClock } from "./clock.mjs";
import { until } from "./wait.mjs";

/** Rules `Date.now` in this process, and so the fakes, and any program that is given its `env`. */
export async function stillClock(t, start) {
  const file = join(await tempDir(t), "clock");
  let now;

  async function set(time) {
    now = new Date(time).setMilliseconds(0);
    await writeFile(`${file}.new`, new Date(now).toISOString().slice(0, 19).replace("T", " "));
    await rename(`${file}.new`, file);
  }
  await set(start);
  t.mock.method(Date, "now", () => now);

  return {
    env: fakeClock(t, {
      FAKETIME_TIMESTAMP_FILE: file,
      FAKETIME_NO_CACHE: "1",
      DONT_FAKE_MONOTONIC: "1",
      TZ: "UTC",
    }),
    set,
    advance: (seconds) => set(now + seconds * 1000),
    /** Like `until`, with the clock running meanwhile, so that jobs come due and leases run out. */
    runUntil(what, probe) {
      const offset = now - performance.now();
      return until(what, () => set(offset + performance.now()).then(probe));
    },
  };
}
