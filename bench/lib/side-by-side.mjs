// Two servers that differ by less than a shared machine drifts between two turns. Both are loaded
// at the same moment, on the same core.
import { processorTime } from "./machine.mjs";
import { median, rounded, whole } from "./numbers.mjs";
import { options } from "./options.mjs";
import { addRow, progress } from "./report.mjs";
import { measure } from "./wrk.mjs";

/** @typedef {import("../servers/doorbell.mjs").Doorbell} Doorbell */
/** Gives a new process each time, since one's place in memory is worth a few percent. */
/** @typedef {() => Promise<Doorbell>} Start */
/** @typedef {import("../servers/loads.mjs").Maker} Maker */
/** @typedef {{rate: number, micros: number}} Result */

/** The share of the other's speed that a server must reach. */
const TARGET = 0.9;

/** @param {string} name @param {Maker} makeLoad @param {Start[]} starts */
async function together(name, makeLoad, starts) {
  const servers = [];
  for (const start of starts) servers.push(await start());
  await Promise.all(servers.map((server) => makeLoad(name, server).useEachAccount?.()));
  return Promise.all(
    servers.map(async (server) => {
      const load = makeLoad(name, server);
      const pids = [server.child.pid, server.database.pid];
      await measure(load, 1);
      const before = processorTime(pids);
      const { rate, count } = await measure(load, options.seconds);
      const micros = (processorTime(pids) - before) / count;
      await server.stop();
      return { rate, micros };
    }),
  );
}

/**
 * Adds a row that compares `ours` with `theirs`, whom the row calls `other`.
 * @param {{figure: string, makeLoad: Maker, ours: Start, theirs: Start, other: string}} contest
 */
export async function sideBySide({ figure, makeLoad, ours, theirs, other }) {
  /** @type {Result[][]} */
  const runs = [];
  for (let round = 1; round <= options.runs; round++) {
    // They take turns at starting first.
    const results =
      round % 2 === 1
        ? await together(figure, makeLoad, [ours, theirs])
        : (await together(figure, makeLoad, [theirs, ours])).reverse();
    runs.push(results);
    const [rate, otherRate] = results.map(({ rate }) => whole(rate));
    progress(`run ${round}: ${figure}: ${rate}/s, beside ${otherRate}/s`);
  }
  // Not by the rates: two servers' charges wait for the same syncs, and so keep in step.
  const ratio = median(runs.map(([first, second]) => second.micros / first.micros));
  /** @param {number} side */
  const figures = (side) =>
    `${whole(median(runs.map((run) => run[side].rate)))}/s, ` +
    `${rounded(median(runs.map((run) => run[side].micros)))} µs of processor time each`;
  addRow({
    figure,
    measured: figures(0),
    peer: `${ratio.toFixed(3)} × ${other} (${figures(1)})`,
    target: `${TARGET} × ${other}`,
    met: ratio >= TARGET,
  });
}
