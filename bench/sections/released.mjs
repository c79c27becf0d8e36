// This version beside 0.1. They differ by less than a shared machine drifts between two turns, so
// both are loaded at the same moment, on the same core.
import { readFileSync } from "node:fs";
import { median, rounded, whole } from "../lib/numbers.mjs";
import { options } from "../lib/options.mjs";
import { addRow, progress } from "../lib/report.mjs";
import { measure } from "../lib/wrk.mjs";
import { BINARY, releasedBinary, startDoorbell } from "../servers/doorbell.mjs";
import { charges, checks, SESSIONS } from "../servers/loads.mjs";

/** @typedef {{rate: number, micros: number}} Result */

/** A process's processor time so far, in microseconds. @param {number | undefined} pid */
function processorTime(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ");
  return (Number(fields[11]) + Number(fields[12])) * 10_000;
}

/**
 * On new processes each time, since one's place in memory is worth a few percent.
 * @param {typeof checks} makeLoad @param {string[]} binaries @returns {Promise<Result[]>}
 */
async function together(makeLoad, binaries) {
  const servers = [];
  for (const binary of binaries) servers.push(await startDoorbell({ sessions: SESSIONS, binary }));
  return Promise.all(
    servers.map(async (server, index) => {
      const load = makeLoad(binaries[index], server);
      await measure(load, 1);
      const before = processorTime(server.child.pid);
      const { rate } = await measure(load, options.seconds);
      const micros = (processorTime(server.child.pid) - before) / (rate * options.seconds);
      await server.stop();
      return { rate, micros };
    }),
  );
}

export async function released() {
  const old = await releasedBinary();
  for (const [name, makeLoad] of Object.entries({ Checks: checks, Charges: charges })) {
    /** @type {Result[][]} */
    const runs = [];
    for (let round = 1; round <= options.runs; round++) {
      // They take turns at starting first.
      const [ours, theirs] =
        round % 2 === 1
          ? await together(makeLoad, [BINARY, old])
          : (await together(makeLoad, [old, BINARY])).reverse();
      runs.push([ours, theirs]);
      progress(`run ${round}: ${name}: ${whole(ours.rate)}/s, and by 0.1 ${whole(theirs.rate)}/s`);
    }
    // Not by the rates: two servers' charges wait for the same syncs, and so keep in step.
    const ratio = median(runs.map(([ours, theirs]) => theirs.micros / ours.micros));
    /** @param {number} side */
    const figures = (side) =>
      `${whole(median(runs.map((run) => run[side].rate)))}/s, ` +
      `${rounded(median(runs.map((run) => run[side].micros)))} µs of processor time each`;
    addRow({
      figure: `${name}, sharing a core with 0.1`,
      measured: figures(0),
      peer: `${ratio.toFixed(3)} × 0.1 (${figures(1)})`,
      target: "1 × 0.1",
      met: ratio >= 1,
    });
  }
}
