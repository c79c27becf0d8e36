// Nothing that a caller can cause grows without bound.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { rawConnection } from "../support/net.mjs";
import { browserOf, isLive, OWNER } from "../support/person.mjs";
import { output, which } from "../support/process.mjs";
import { adminJson, callApi, startLogin } from "../support/service.mjs";
import { startBillingServer, reads } from "../support/billing.mjs";
import { openSocket } from "../support/socket.mjs";
import { until } from "../support/wait.mjs";

/** Runs one statement behind the server's back, and gives its rows. */
async function sqlite(server, statement) {
  const program = `import json, sqlite3, sys
print(json.dumps(sqlite3.connect(sys.argv[1], 30, isolation_level=None).execute(sys.argv[2]).fetchall()))`;
  const args = ["-c", program, join(server.dataDir, "doorbell.db"), statement];
  return JSON.parse(await output(which("python3"), args));
}

const countTo = (last) =>
  `WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < ${last})`;

test("past 1,000 of a kind, the least recently used session is evicted, but never an API token", async (t) => {
  const server = await startServer(t);
  await browserOf(server, OWNER);
  const token = await server.admin("tokens", "create", OWNER);
  await sqlite(
    server,
    `${countTo(999)} INSERT INTO sessions
       (token_hash, id, account_id, kind, created_at, last_used_at, expires_at, latest_end)
     SELECT randomblob(32), kind || n, account_id, kind, n, n, expires_at, latest_end
     FROM numbers, sessions`,
  );

  const refused = await server.run("admin", "tokens", "create", OWNER);
  assert.match(refused.stderr, /too many API tokens/);
  assert.ok(await isLive(server, token));
  assert.equal((await formBrowser(server).signIn(OWNER)).url.pathname, "/account");
  const ids = (await adminJson(server, "sessions", "list", OWNER)).sessions.map(({ id }) => id);
  assert.deepEqual([ids.length, ids.includes("browser1")], [2000, false]);
});

test("only an account's latest devices are remembered", async (t) => {
  const server = await startServer(t);
  await browserOf(server, OWNER);
  await sqlite(
    server,
    `${countTo(300)} INSERT INTO known_devices
     SELECT account_id, randomblob(32), expires_at - n FROM numbers, known_devices`,
  );
  await formBrowser(server).signIn(OWNER);
  const [[known]] = await sqlite(server, "SELECT COUNT(*) FROM known_devices");
  assert.equal(known, 200);
});

test("one IP address can open 1,000 connections on top of its sockets", async (t) => {
  const server = await startServer(t, { config: "rate_limits.sockets_per_address = 1" });
  async function getsResponse() {
    const connection = await rawConnection(t, server);
    connection.send("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n");
    await until("an answer or the end", () => connection.received || connection.ended);
    return connection.received !== "";
  }
  const results = [];
  for (let n = 0; n < 11; n++) {
    results.push(...(await Promise.all(Array.from({ length: 100 }, getsResponse))));
  }
  const answered = results.filter(Boolean).length;
  // The probe that found the server ready may still hold one.
  assert.ok(answered > 990 && answered <= 1001, `${answered} were answered`);
});

test("a long poll counts against the socket limit", async (t) => {
  const server = await startServer(t, { config: "rate_limits.sockets_per_address = 1" });
  const { body: login } = await startLogin(server);
  await openSocket(t, server);
  assert.equal((await callApi(server, "", "POST", "/v1/logins/wait", login)).status, 429);
});

test("polls, OAuth calls, sockets and their frames all count against an IP address's rate limit", async (t) => {
  const server = await startServer(t, { config: "rate_limits.requests_per_minute = 1" });
  const socket = await openSocket(t, server);
  await socket.send({ type: "usage", fingerprintId: "laptop" });
  await socket.ping();
  assert.equal(socket.frames.find(({ data }) => data).data.code, "rate_limited");
  await assert.rejects(openSocket(t, server), /429/);
  for (const path of ["/v1/logins/wait", "/oauth/revoke"]) {
    const body = new URLSearchParams({ client_id: "cli", token: "unknown" });
    assert.equal((await fetch(server.url + path, { method: "POST", body })).status, 429, path);
  }
});

test("only ten pages of a customer's subscriptions are read", async (t) => {
  const { stripe, choose } = await startBillingServer(t);
  await choose("pro");
  const subscription = stripe.pay(stripe.checkouts.at(-1));
  for (let n = 0; n < 1100; n++) stripe.subscriptions.push({ ...subscription, id: `sub_${n}` });
  const before = reads(stripe);
  await choose("pro");
  assert.equal(reads(stripe) - before, 10);
});
