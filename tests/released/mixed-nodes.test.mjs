// A 0.1 node that is still running, under load, while this version starts on its database.
//
// 0.1 looks at the schema's version only when it starts. So the first migration after it must rename
// `quotas`, `feed` and `feed_head`, which makes the old node's statements fail.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { newMasterKey, statusOf, untilReadyz } from "../support/nodes.mjs";
import { RELEASED_BINARY } from "../support/released.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";
import { schemaVersion, sql } from "../support/sql.mjs";
import { until } from "../support/wait.mjs";
import { CHARGE_SETTINGS, startCharges } from "./support/charges.mjs";

const DATABASES = {
  "one SQLite file": {},
  PostgreSQL: { postgres: true },
  "PostgreSQL with prepared statements": {
    postgres: true,
    settings: "database_prepared_statements = true",
  },
};

// In the order in which 0.1 locks them. Any other order can deadlock with it.
const RENAMED = ["quotas", "feed_head", "feed"];
const transaction = (begin, statements) => [begin, ...statements, "COMMIT"].join(";");

/** The least that a migration must do, and the way back, for want of a version that knows it. */
function rehearsal(server) {
  const begin = server.databaseUrl ? "BEGIN" : "BEGIN IMMEDIATE";
  const renames = (from, to) => RENAMED.map((t) => `ALTER TABLE ${t}${from} RENAME TO ${t}${to}`);
  const run = (...statements) => sql(server, transaction(begin, statements));
  return {
    apply: () => run(...renames("", "_next"), "INSERT INTO migrations VALUES (2)"),
    undo: () => run(...renames("_next", ""), "DELETE FROM migrations WHERE version = 2"),
  };
}

/** A 0.1 node under load, and a `watched` account that it has in its caches. */
async function startOldNode(t, { postgres, settings = "" }) {
  const shared = {
    config: settings + CHARGE_SETTINGS,
    env: { DOORBELL_MASTER_KEY: newMasterKey() },
  };
  const old = await startServer(t, { ...shared, postgres, binary: RELEASED_BINARY });
  const backend = await service(old);
  const token = await accountWithToken(old, "watched@example.com");
  const { user } = await backend.check({ token, cost: 5, idempotency_key: "earlier" });
  const doomed = [];
  for (let n = 0; n < 2; n++) doomed.push(await old.admin("tokens", "create", user.email));

  const dataDir = postgres ? undefined : old.dataDir;
  const next = await startServer(t, {
    ...shared,
    postgres: old.databaseUrl,
    dataDir,
    stopped: true,
  });
  const charges = await startCharges(t, old, backend.key);
  await charges.progress(old);

  const ask = (node, method, path, body) => callApi(node, backend.key, method, path, body);
  const check = (node, request) => ask(node, "POST", "/v1/check", { token, ...request });
  for (const cached of [token, ...doomed]) await check(old, { token: cached });
  return { old, next, charges, ask, check, watched: { id: user.id, token, doomed } };
}

/** From the migration's commit on, it changes no balance. Soon it answers no check either. */
async function assertShutOut({ old, ask, check, watched: { id, token } }) {
  const visitor = { fingerprint_id: "late", address: "192.0.2.1" };
  const changes = {
    check: () => check(old, { cost: 1 }),
    replay: () => check(old, { cost: 5, idempotency_key: "earlier" }),
    anonymous: () => ask(old, "POST", "/v1/check", { ...visitor, cost: 1 }),
    usage: () => ask(old, "POST", "/v1/usage", { user_id: id, cost: 1 }),
    refund: () => ask(old, "POST", "/v1/refund", { token, idempotency_key: "earlier" }),
    auth: () => callApi(old, token, "GET", "/v1/auth?cost=1"),
    grant: () => ask(old, "POST", `/v1/users/${id}/grants`, { credits: 1 }),
    plan: () => ask(old, "PUT", `/v1/users/${id}/plan`, { plan: "small" }),
  };
  const reads = {
    check: () => check(old),
    anonymous: () => ask(old, "POST", "/v1/check", visitor),
    auth: () => callApi(old, token, "GET", "/v1/auth"),
    me: () => callApi(old, token, "GET", "/v1/me"),
  };
  async function assertUnavailable(calls) {
    for (const [name, call] of Object.entries(calls)) {
      const { status, body } = await call();
      assert.equal(
        status,
        503,
        `0.1 answered "${name}" after a migration: ${JSON.stringify(body)}`,
      );
    }
  }
  await assertUnavailable(changes);
  await untilReadyz(old, 503);
  await assertUnavailable(reads);
  assert.equal(await statusOf(old, "/healthz"), 200);
}

/** Makes changes on one node. The other must show them or, if it `isShutOut`, answer 503. */
async function assertChangesShow({ ask, check, watched }, from, to, { plan, isShutOut }) {
  const token = watched.doomed.pop();
  await check(to, { token });
  await check(to);
  assert.equal((await callApi(from, token, "DELETE", "/v1/sessions/current")).status, 204);
  assert.equal((await ask(from, "PUT", `/v1/users/${watched.id}/plan`, { plan })).status, 200);

  const shows = async (request, isRight) => {
    const { status, body } = await check(to, request);
    return status === 200 ? isRight(body) : isShutOut && status === 503;
  };
  await until("the revocation", () => shows({ token }, (body) => body.active === false));
  await until(`the plan ${plan}`, () => shows({}, (body) => body.plan === plan));
}

/** Starts this version beside the old node, and holds both to all that they acknowledged. */
async function upgrade(cluster) {
  const { old, next, charges, check } = cluster;
  await next.start();
  charges.addNode(next);
  const isShutOut = (await schemaVersion(next)) > 1;
  if (isShutOut) await assertShutOut(cluster);
  else await charges.progress(old);
  await charges.progress(next);

  const { usage, limit } = (await check(next)).body;
  assert.deepEqual({ usage, limit }, { usage: 5, limit: 100_000_000 });
  await assertChangesShow(cluster, next, old, { plan: "small", isShutOut });
  if (!isShutOut) await assertChangesShow(cluster, old, next, { plan: "free" });
  await charges.verify(next);
}

for (const [name, database] of Object.entries(DATABASES)) {
  test(`on ${name}, a 0.1 node beside a new one answers rightly or answers 503`, async (t) => {
    await upgrade(await startOldNode(t, database));
  });

  test(`on ${name}, renaming its tables stops a 0.1 node's charges, and loses none`, async (t) => {
    const cluster = await startOldNode(t, database);
    const { apply, undo } = rehearsal(cluster.old);
    await apply();
    await assertShutOut(cluster);
    await undo();
    await upgrade(cluster);
  });
}
