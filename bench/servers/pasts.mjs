// What can lie behind a server's payers.
import { setTimeout as pause } from "node:timers/promises";
import { bearer, json, succeed } from "../lib/http.mjs";
import { DAY_MS, historyOf, tokenOf } from "./seed.mjs";

/** @typedef {import("./doorbell.mjs").Doorbell} Doorbell */
/** @typedef {(server: Doorbell) => Promise<unknown>} Past */

export const GRANTS = 10_000;
/** Small enough that charges use up one grant after another, and large enough that most are left. */
const GRANT_CREDITS = 1000;
const HOUR_MS = 3_600_000;
const BRIEF_MS = 3000;

/** The API, for each of the server's payers. @param {Doorbell} server */
function payersOf({ port, key, sessions }) {
  /** @param {string} path @param {object} fields @param {string} [method] */
  const call = async (path, fields, method) =>
    JSON.parse((await succeed(port, { ...json(path, fields, bearer(key)), method })).body);
  return Promise.all(
    Array.from({ length: sessions }, async (_, index) => {
      const token = tokenOf(index);
      const { id } = (await call("/v1/check", { token })).user;
      return {
        id,
        /** @param {number} cost */
        charge: (cost) => call("/v1/check", { token, cost }),
        /** @param {string | null} plan */
        setPlan: (plan) => call(`/v1/users/${id}/plan`, { plan }, "PUT"),
        /** @param {number} credits @param {number} expiry */
        grant: (credits, expiry) =>
          call(`/v1/users/${id}/grants`, { credits, expires_at: new Date(expiry).toISOString() }),
      };
    }),
  );
}

/** @typedef {Awaited<ReturnType<typeof payersOf>>[number]} Payer */

/** @param {Doorbell} server @param {(payer: Payer) => Promise<unknown>} act */
const forEachPayer = async (server, act) => Promise.all((await payersOf(server)).map(act));

/**
 * Moves a payer to a plan with no allowance, and gives them grants that expire an hour apart.
 * @param {Payer} payer @param {number} count @param {number} credits
 */
async function prepay(payer, count, credits) {
  await payer.setPlan("prepaid");
  const first = Date.now() + 60 * DAY_MS;
  for (let index = 0; index < count; index++) await payer.grant(credits, first + index * HOUR_MS);
}

/** @type {Past} */
export const nothing = async () => {};

/** @type {Past} */
export const oneGrant = (server) =>
  forEachPayer(server, (payer) => prepay(payer, 1, GRANTS * GRANT_CREDITS));

/** @type {Past} */
export const liveGrants = (server) =>
  forEachPayer(server, (payer) => prepay(payer, GRANTS, GRANT_CREDITS));

/** Half are spent and half expire. Then the payer returns to the usual plan. @type {Past} */
export const finishedGrants = (server) =>
  forEachPayer(server, async (payer) => {
    const half = GRANTS / 2;
    await prepay(payer, half, 1);
    const { allowed, remaining } = await payer.charge(half);
    if (!allowed || remaining !== 0) throw new Error("the grants were not spent");
    for (let index = 0; index < half; index++) await payer.grant(1, Date.now() + BRIEF_MS);
    await pause(BRIEF_MS + 1000);
    if ((await payer.setPlan(null)).balance !== 0) throw new Error("the grants did not expire");
  });

/** The API can't go back in time, so these rows are written directly. @param {Doorbell} server */
export async function yearOfHistory(server) {
  const payers = await payersOf(server);
  await server.stop();
  await server.database.insert(payers.flatMap(({ id }) => historyOf(id)));
}
