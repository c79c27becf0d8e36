// Several nodes that share nothing but PostgreSQL.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { freePort } from "../support/net.mjs";
import { startDatabaseProxy, startNodes, statusOf, untilReadyz } from "../support/nodes.mjs";
import { createDatabase, query, startCluster } from "../support/postgres.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";
import { openSocket } from "../support/socket.mjs";

const OWNER = "owner@example.com";
const aSecond = () => pause(1000);

test("two nodes act as one", async (t) => {
  const url = await createDatabase(t);
  const config = `public_url = "http://localhost:${await freePort()}"
    plans = { free.credits = 100, pro.credits = 500 }`;
  const { nodes, mail } = await startNodes(t, [url, url], config);
  const [one, other] = nodes;
  const { key } = await service(one);
  const check = async (node, body) => (await callApi(node, key, "POST", "/v1/check", body)).body;
  const onBoth = (body) => Promise.all(nodes.map((node) => check(node, body)));
  const browser = formBrowser(other);
  await browser.signUp(OWNER, { mail });

  await t.test(
    "a login started on one and approved on the other is pushed, and so is its revocation",
    async (t) => {
      const socket = await openSocket(t, one);
      await socket.send({ type: "login", fingerprintId: "laptop" });
      await browser.approve((await socket.action("login-code-response")).loginUrl);
      const { user } = await socket.action("auth-result");
      assert.equal(user.email, OWNER);

      await socket.send({ type: "init", fingerprintId: "laptop", authToken: user.authToken });
      await callApi(other, user.authToken, "DELETE", "/v1/sessions/current");
      await socket.action("session-revoked");
    },
  );

  for (const feed of ["whole", "cut"]) {
    await t.test(
      `a revocation reaches the other within a second (change feed ${feed})`,
      async () => {
        const token = await one.admin("tokens", "create", OWNER);
        for (const response of await onBoth({ token })) assert.equal(response.active, true);
        if (feed === "cut") {
          const listeners =
            "pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";
          assert.equal(
            await query(url, `SELECT pg_terminate_backend(pid) FROM ${listeners}`),
            "t\nt",
          );
        }
        await callApi(one, token, "DELETE", "/v1/sessions/current");
        assert.equal((await check(one, { token })).active, false);
        await aSecond();
        assert.equal((await check(other, { token })).active, false);
      },
    );
  }

  await t.test("a plan change reaches both within a second", async () => {
    const token = await accountWithToken(one, "buyer@example.com");
    for (const response of await onBoth({ token })) assert.equal(response.plan, "free");
    await one.admin("users", "set-plan", "buyer@example.com", "pro");
    await aSecond();
    for (const response of await onBoth({ token })) assert.equal(response.plan, "pro");
  });

  await t.test("new and revoked keys reach both within a second", async () => {
    const token = await one.admin("tokens", "create", OWNER);
    const jwt = async (node) => (await callApi(node, token, "POST", "/v1/jwt")).body.access_token;
    const old = await jwt(one);
    for (const response of await onBoth({ token: old })) assert.equal(response.active, true);
    await one.admin("keys", "rotate", "--compromised");
    const spare = await one.admin("service-keys", "create", "spare");
    await aSecond();
    for (const response of await onBoth({ token: old })) assert.equal(response.active, false);
    for (const response of await onBoth({ token: await jwt(other) })) assert.ok(response.active);

    const withSpare = async (node) =>
      (await callApi(node, spare, "POST", "/v1/check", { token })).status;
    assert.deepEqual(await Promise.all(nodes.map(withSpare)), [200, 200]);
    await one.admin("service-keys", "revoke", "spare");
    await aSecond();
    assert.deepEqual(await Promise.all(nodes.map(withSpare)), [401, 401]);
  });

  await t.test("charges sent to both at once are counted once and never overspend", async () => {
    const token = await accountWithToken(one, "spender@example.com");
    const charges = Array.from({ length: 80 }, (_, n) =>
      onBoth({ token, cost: 3, idempotency_key: `${n}` }),
    );
    const responses = (await Promise.all(charges)).flat();
    assert.equal(responses.filter((response) => response.allowed && !response.replayed).length, 33);
    await aSecond();
    for (const response of await onBoth({ token })) assert.equal(response.usage, 99);
  });

  await t.test(
    "password guesses for any email are limited across nodes and restarts, but not the owner's",
    async () => {
      const guess = (node, email) => formBrowser(node).signIn(email, "not the password");
      const emails = [OWNER, "nobody@example.com"];
      for (const email of emails) {
        for (let n = 0; n < 10; n++) assert.equal((await guess(nodes[n % 2], email)).status, 400);
      }
      await one.restart();
      for (const email of emails) {
        for (const node of nodes) {
          const refused = await guess(node, email);
          assert.equal(refused.status, 429);
          assert.ok(Number(refused.headers.get("retry-after")) > 60);
        }
      }
      await browser.submit(await browser.request("/account"), {}, "/logout");
      assert.equal((await browser.signIn(OWNER)).url.pathname, "/account");
    },
  );
});

test("nodes that start together on an empty database migrate once and agree on their keys", async (t) => {
  const url = await createDatabase(t);
  const { nodes } = await startNodes(t, [url, url, url, url]);
  assert.equal(await query(url, "SELECT count(*) = max(version) FROM migrations"), "t");
  await aSecond();
  const keys = async (node) => (await fetch(`${node.url}/.well-known/jwks.json`)).text();
  assert.equal(new Set(await Promise.all(nodes.map(keys))).size, 1);
});

test("without its database a node responds with 503, never 401, and recovers", async (t) => {
  const cluster = await startCluster(t);
  const databaseProxy = await startDatabaseProxy(t, cluster.url);
  const [node] = (await startNodes(t, [databaseProxy.url])).nodes;
  const [{ key }, token] = [await service(node), await accountWithToken(node)];
  const machine = await terminal(t, node);
  assert.equal((await machine.run(["login", "--with-token"], { input: token })).code, 0);
  const statuses = async () => {
    const replies = await Promise.all([
      callApi(node, key, "POST", "/v1/check", { token }),
      callApi(node, token, "GET", "/v1/me"),
      callApi(node, token, "GET", "/v1/auth"),
    ]);
    return replies.map((reply) => reply.status);
  };

  for (const [begin, end] of [
    [databaseProxy.freeze, databaseProxy.thaw],
    [cluster.stop, cluster.start],
  ]) {
    assert.deepEqual(await statuses(), [200, 200, 200]);
    await begin();
    await aSecond();
    assert.deepEqual(await statuses(), [503, 503, 503]);
    assert.equal(await statusOf(node, "/readyz"), 503);
    assert.equal(await statusOf(node, "/healthz"), 200);
    if (begin === cluster.stop) assert.equal((await machine.run(["usage"])).code, 1);
    await end();
    await untilReadyz(node, 200);
  }
  assert.equal((await machine.run(["usage"])).code, 0);
});
