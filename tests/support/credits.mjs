// A server whose clock stands still, and payers whose backend holds, charges and grants credits.
import assert from "node:assert/strict";
import { defer } from "./cleanup.mjs";
import { startServer } from "./doorbell.mjs";
import { formBrowser } from "./forms.mjs";
import { newMasterKey } from "./nodes.mjs";
import { adminJson, callApi, service } from "./service.mjs";
import { stillClock } from "./still-clock.mjs";
import { until } from "./wait.mjs";

export const OWNER = "owner@example.com";
export const OTHER = "other@example.com";
export const [MINUTE, HOUR, DAY] = [60, 3600, 86_400];
export const DATABASES = Object.entries({ SQLite: false, PostgreSQL: true });

/** The owner's account is made at `START`, so its first period has 30 days and ends at `RESET`. */
export const START = "2027-04-01T09:00:00Z";
export const RESET = "2027-05-01T09:00:00Z";

/** Compares the fields that `expected` names. `undefined` means that a field must be absent. */
export function assertFields(actual, expected) {
  const named = Object.keys(expected).map((name) => [name, actual[name]]);
  assert.deepEqual(Object.fromEntries(named), expected);
}

/** Fails unless the call is refused with this status, and a `detail` that matches. */
export async function assertProblem(call, status, detail = /./) {
  const reply = await call.then(
    (body) => ({ status: 200, body }),
    (error) => error.reply ?? Promise.reject(error),
  );
  assert.equal(reply.status, status, JSON.stringify(reply.body));
  assert.match(reply.body.detail, detail);
}

export async function assertVerified(server) {
  const { code, stdout, stderr } = await server.run("admin", "ledger", "verify");
  assert.equal(code, 0, `\`admin ledger verify\`:\n${stdout}${stderr}`);
}

/** The calls of a backend on one node. Each gives the body of a 200, and otherwise rejects. */
function backendOn(node, key) {
  async function call(method, path, request, bearer = key) {
    const reply = await callApi(node, bearer, method, path, request);
    if (reply.status === 200) return reply.body;
    const message = `${method} ${path} gave ${reply.status}: ${JSON.stringify(reply.body)}`;
    throw Object.assign(new Error(message), { reply });
  }

  /** `who` is the fields that name a payer. A hold gets a new key unless it is given one. */
  function payer(who) {
    const post = (path, fields) => call("POST", path, { ...who, ...fields });
    return {
      who,
      check: (fields) => post("/v1/check", fields),
      spend: (cost, fields) => post("/v1/check", { cost, ...fields }),
      record: (cost, fields) => post("/v1/usage", { cost, ...fields }),
      refund: (idempotency_key, fields) => post("/v1/refund", { idempotency_key, ...fields }),
      hold: (max, { min, ttl, ...fields } = {}) =>
        post("/v1/check", {
          hold: { max, min, ttl },
          idempotency_key: crypto.randomUUID(),
          ...fields,
        }),
    };
  }

  return {
    call,
    payer,
    visitor: (fingerprint_id, address = "192.0.2.1") => payer({ fingerprint_id, address }),
    /** These two take the reply that gave the hold. */
    settle: ({ hold }, cost) => call("POST", `/v1/holds/${hold.id}/settle`, { cost }),
    extend: ({ hold }, ttl) => call("POST", `/v1/holds/${hold.id}/extend`, { ttl }),
  };
}

/**
 * Starts a server with the account `owner`. When the test ends, `admin ledger verify` must pass.
 *
 * - `postgres`: true for that database.
 * - `signUp`: true to give the owner a password and a signed-in `browser`.
 */
export async function startMetered(t, config = "", { postgres, signUp } = {}) {
  const clock = await stillClock(t, START);
  const env = {
    ...clock.env,
    DOORBELL_MASTER_KEY: newMasterKey(),
    DOORBELL_RATE_LIMITS__EXEMPT: '["127.0.0.0/8"]',
  };
  const server = await startServer(t, { config, env, postgres });
  defer(t, () => assertVerified(server));
  const { key } = await service(server);
  const backend = backendOn(server, key);
  const { call } = backend;

  async function account(email, { signUp } = {}) {
    const browser = signUp ? formBrowser(server) : undefined;
    await (browser?.signUp(email) ?? server.admin("users", "create", email));
    const token = await server.admin("tokens", "create", email);
    const me = (path = "") => call("GET", `/v1/me${path}`, undefined, token);
    const { id } = (await me()).user;
    const path = `/v1/users/${id}`;
    const show = (rest = "") => call("GET", path + rest);
    return {
      ...backend.payer({ token }),
      id,
      email,
      token,
      path,
      browser,
      me,
      show,
      grant: (credits, fields) => call("POST", `${path}/grants`, { credits, ...fields }),
      setPlan: (plan, fields) => call("PUT", `${path}/plan`, { plan, ...fields }),
      /** Gives `{status, headers, body}`. */
      forwardAuth: (query) => callApi(server, token, "GET", `/v1/auth?${query}`),
      ledger: (...flags) => adminJson(server, "ledger", "show", id, ...flags),
      /** Waits for a change that another process made, and gives the account. */
      sees: (field, value) =>
        until(
          async () => `${field} to be ${value} in ${JSON.stringify(await show())}`,
          () => show().then((shown) => shown[field] === value && shown),
        ),
      /** Posts one of the account page's forms. */
      submit: async (action, fields) =>
        browser.submit(await browser.request("/account"), fields, action),
    };
  }

  /** Starts another node on the same PostgreSQL database, and gives a backend that calls it. */
  async function addNode() {
    const node = await startServer(t, { config, env, postgres: server.databaseUrl });
    return { ...backendOn(node, key), server: node };
  }

  const owner = await account(OWNER, { signUp });
  return { ...backend, clock, server, key, owner, account, addNode };
}
