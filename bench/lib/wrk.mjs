// Rates, measured by wrk.
import { randomInt } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTheWire } from "./http.mjs";
import { DATA, serverCoreWork } from "./machine.mjs";
import { duration, median, whole } from "./numbers.mjs";
import { options } from "./options.mjs";
import { run } from "./process.mjs";
import { fail, note, progress } from "./report.mjs";

/** Room in a request for what load.lua draws afresh each time. */
export const HOLE = { uuid: "~".repeat(36), index: "~".repeat(8), holdId: "~" };

/** Past this share of its core, wrk may be what bounds a rate. */
const SATURATED = 0.9;

/**
 * @typedef {object} Load
 * @property {string} name
 * @property {number} port
 * @property {import("./http.mjs").Request[]} requests
 * @property {string} marker Text that every reply must have.
 * @property {"uuid" | number} [fill] What goes in the hole: a UUID, or an index below this.
 * @property {import("./http.mjs").Request} [settle] Follows each hold, with its id in the hole.
 * @property {number} [connections]
 * @property {boolean} [warmsSlowly] Its JIT compiler needs a longer warm-up.
 * @property {() => Promise<unknown>} [readData] Brings its data into the system's cache.
 * @property {() => Promise<unknown>} [useEachAccount] Does the work that comes once a period.
 * @property {() => Promise<number>} [storedUsage] Must grow by one for each right reply.
 */

/** @typedef {{rate: number, p99: number, busy: number, serverBusy: number}} Rate */

/** @param {Rate} result */
const cores = ({ busy, serverBusy }) =>
  `wrk's core ${whole(busy * 100)}% busy, the server's ${whole(serverBusy * 100)}%`;

/** @param {Load} load @param {number} seconds @returns {Promise<Rate & {count: number}>} */
export async function measure(load, seconds) {
  const { name, port, requests, marker, fill = "nothing", connections = 32, storedUsage } = load;
  const file = join(DATA, `requests-${port}`);
  writeFileSync(file, requests.map((request) => `${onTheWire(port, request)}\0`).join(""));

  const usedBefore = (await storedUsage?.()) ?? 0;
  const workBefore = serverCoreWork();
  const output = await run([
    ...["wrk", "-t1", `-c${connections}`, `-d${seconds}s`, "--timeout", "30s"],
    ...["-s", join(import.meta.dirname, "load.lua"), `http://127.0.0.1:${port}`, "--"],
    ...[file, randomInt(2 ** 47), marker, '"replayed":true', fill],
    ...(load.settle ? [onTheWire(port, load.settle)] : []),
  ]);
  const work = serverCoreWork() - workBefore;
  const fields = output.match(/^result\t(.*)/m)?.[1].split("\t");
  if (!fields) throw new Error(`wrk gave no result for ${name}:\n${output}`);
  const [right, wrong, elapsed, p99, cpu] = fields.map(Number);

  const example = fields[5] ?? "a failed connection or none at all";
  if (right === 0) throw new Error(`${name}: no reply was right. The first: ${example}`);
  if (wrong > 0) fail(`${name}: ${wrong} wrong replies were not counted. The first: ${example}`);
  const stored = storedUsage ? (await storedUsage()) - usedBefore : right;
  if (stored < right) fail(`${name}: ${right} charges were acknowledged, but ${stored} stored.`);
  return {
    count: right,
    rate: right / elapsed,
    p99,
    busy: cpu / elapsed,
    serverBusy: Math.min(1, work / elapsed),
  };
}

/**
 * Runs the loads in turn, round after round, so that a slow spell of the machine falls on all.
 * Gives a way to look up each one's medians.
 * @param {Load[]} loads
 */
export async function interleave(loads) {
  for (const load of loads.filter(({ warmsSlowly }) => warmsSlowly)) {
    progress(`warming up: ${load.name}`);
    await measure(load, 10);
  }
  /** @type {Rate[][]} */
  const runs = loads.map(() => []);
  for (let round = 1; round <= options.runs; round++) {
    for (const [index, load] of loads.entries()) {
      // Some hosts evict the pages of whoever has waited a few minutes for its turn.
      await load.readData?.();
      await measure(load, 1);
      const result = await measure(load, options.seconds);
      runs[index].push(result);
      const figures = `${whole(result.rate)}/s, p99 ${duration(result.p99)}`;
      progress(`run ${round}: ${load.name}: ${figures}, ${cores(result)}`);
    }
  }

  /** @param {Load} load @returns {Rate} */
  return (load) => {
    /** @param {keyof Rate} key */
    const middle = (key) => median(runs[loads.indexOf(load)].map((result) => result[key]));
    const result = {
      rate: middle("rate"),
      p99: middle("p99"),
      busy: middle("busy"),
      serverBusy: middle("serverBusy"),
    };
    if (result.busy > SATURATED) note(`${load.name}: wrk may be the limit (${cores(result)}).`);
    return result;
  };
}
