// What wrk asks of doorbell.
import { bearer, form, json, sendAll } from "../lib/http.mjs";
import { HOLE } from "../lib/wrk.mjs";
import { tokenOf } from "./seed.mjs";

/** @typedef {(name: string, server: import("./doorbell.mjs").Doorbell) => Load} Maker */
/** @typedef {import("../lib/wrk.mjs").Load} Load */

export const SESSIONS = 10_000;
export const ALLOWED = '"allowed":true';

/** @param {string} key @param {number} count @param {object} [fields] */
export const checkRequests = (key, count, fields) =>
  Array.from({ length: count }, (_, index) =>
    json("/v1/check", { token: tokenOf(index), ...fields }, bearer(key)),
  );

/** @type {Maker} */
export const checks = (name, { port, key, sessions, database }) => ({
  name,
  port,
  readData: database.readAll,
  requests: checkRequests(key, sessions),
  marker: ALLOWED,
});

/** @type {Maker} */
export const charges = (name, { port, key, sessions, database, meters }) => ({
  name,
  port,
  readData: database.readAll,
  requests: checkRequests(key, sessions, { cost: 1, idempotency_key: HOLE.uuid }),
  fill: "uuid",
  marker: ALLOWED,
  useEachAccount: () => sendAll(port, checkRequests(key, sessions, { cost: 1 })),
  storedUsage: () => database.number(`SELECT sum(used) FROM ${meters}`),
});

/** Each hold is settled for one credit, and the pair counts once. @type {Maker} */
export const holds = (name, server) => ({
  ...charges(name, server),
  requests: checkRequests(server.key, server.sessions, {
    hold: { max: 10 },
    idempotency_key: HOLE.uuid,
  }),
  settle: json(`/v1/holds/${HOLE.holdId}/settle`, { cost: 1 }, bearer(server.key)),
  marker: '"held":',
});

/** Too many tokens to build beforehand, so wrk fills in the index. @type {Maker} */
export const misses = (name, { port, key, sessions, database }) => ({
  name,
  port,
  readData: database.readAll,
  requests: [json("/v1/check", { token: tokenOf(HOLE.index) }, bearer(key))],
  fill: sessions,
  marker: ALLOWED,
});

/** By the device grant, as for the peers. @type {Maker} */
export const logins = (name, { port, database }) => ({
  name,
  port,
  readData: database.readAll,
  requests: [form("/oauth/device_authorization", { client_id: "cli" })],
  marker: '"device_code"',
});
