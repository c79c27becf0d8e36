// Whether a payer's past slows their charges, and how fast holds are.
import { duration, rounded, whole } from "../lib/numbers.mjs";
import { addRow, progress } from "../lib/report.mjs";
import { sideBySide } from "../lib/side-by-side.mjs";
import { interleave } from "../lib/wrk.mjs";
import { startDoorbell } from "../servers/doorbell.mjs";
import { charges, holds, SESSIONS } from "../servers/loads.mjs";
import * as past from "../servers/pasts.mjs";

/** @typedef {import("../servers/doorbell.mjs").Doorbell} Doorbell */

/** Few, because each one's grants are made one by one, through the API. */
const PAYERS = 4;

const CONTESTS = [
  {
    figure: `Charges after ${whole(past.GRANTS)} spent or expired grants`,
    pasts: [past.finishedGrants, past.nothing],
    other: "new payers",
  },
  {
    figure: `Charges that draw on ${whole(past.GRANTS)} live grants`,
    pasts: [past.liveGrants, past.oneGrant],
    other: "payers with one grant",
  },
  {
    figure: "Charges after a year of history",
    pasts: [past.yearOfHistory, past.nothing],
    other: "new payers",
  },
];

/** Throws if any payer's credits don't add up. @param {Doorbell} server */
const verify = async (server) => progress(await server.admin("ledger", "verify"));

/** Gives a stopped server. @param {past.Past} givePast */
async function payersWith(givePast) {
  const server = await startDoorbell({ sessions: PAYERS });
  progress(`giving ${PAYERS} payers a past: ${givePast.name}`);
  await givePast(server);
  await server.stop();
  return server;
}

/** @param {Doorbell} server */
const restart = (server) => async () => ({ ...server, ...(await server.start()) });

async function holdsBesideCharges() {
  const holding = await startDoorbell({ sessions: SESSIONS });
  const pairs = holds("Holds, each with its settle", holding);
  const plain = charges("plain charges", await startDoorbell({ sessions: SESSIONS }));
  const resultOf = await interleave([pairs, plain]);
  const [{ rate, p99 }, { rate: plainRate }] = [resultOf(pairs), resultOf(plain)];
  addRow({
    figure: pairs.name,
    measured: `${whole(rate)} pairs/s`,
    p99: `${duration(p99)} a request`,
    peer: `${rounded(rate / plainRate)} × ${plain.name} (${whole(plainRate)}/s)`,
  });
  await verify(holding);
}

export async function ledger() {
  for (const { figure, pasts, other } of CONTESTS) {
    const [ours, theirs] = [await payersWith(pasts[0]), await payersWith(pasts[1])];
    await sideBySide({
      figure,
      makeLoad: charges,
      ours: restart(ours),
      theirs: restart(theirs),
      other,
    });
    for (const server of [ours, theirs]) await verify(server);
  }
  await holdsBesideCharges();
}
