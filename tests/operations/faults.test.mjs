// Faults under load. TEST_FAULT_ROUNDS repeats them, and TEST_FAULT_SEED varies order and timing.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { smallDisk } from "../support/disk.mjs";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { freePort } from "../support/net.mjs";
import { startBalancer, startDatabaseProxy, startNodes, untilReadyz } from "../support/nodes.mjs";
import { query, startCluster } from "../support/postgres.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";
import { startSmtp } from "../support/smtp.mjs";
import { until } from "../support/wait.mjs";
import { seeded, startWorkload, WORKLOAD_SETTINGS } from "../support/workload.mjs";

const ROUNDS = Number(process.env.TEST_FAULT_ROUNDS ?? 1);
const SEED = Number(process.env.TEST_FAULT_SEED ?? 1);
const OWNER = "owner@example.com";
const LISTENERS = "FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";

async function signUp(site, node, inbox) {
  const browser = formBrowser(site);
  await browser.signUp(OWNER, inbox);
  const [{ key }, token] = [await service(node), await node.admin("tokens", "create", OWNER)];
  return { site, browser, key, token };
}

/** Each fault undoes its own cause. Nothing else helps the nodes to recover. */
async function runFaults(t, nodes, account, faults) {
  const draw = seeded(SEED);
  const workload = startWorkload(t, { ...account, draw: seeded(SEED + 1) });
  try {
    await workload.progress();
    for (let round = 0; round < ROUNDS; round++) {
      const left = Object.values(faults);
      while (left.length > 0) {
        const [fault] = left.splice(draw(0, left.length - 1), 1);
        await pause(draw(0, 500));
        await fault({ workload, draw });
        for (const node of nodes) await untilReadyz(node, 200);
        await workload.progress();
      }
    }
    await workload.verify(nodes);
  } finally {
    await workload.abandon();
    t.diagnostic(`seed ${SEED}, rounds ${ROUNDS}: ${JSON.stringify(workload.counts)}`);
  }
}

test("two nodes behind nginx survive kill -9, a database crash and a dropped LISTEN connection", async (t) => {
  const [cluster, smtp] = await Promise.all([startCluster(t, ["fsync=on"]), startSmtp(t)]);
  const databaseProxy = await startDatabaseProxy(t, cluster.url);
  const port = await freePort();
  const config = `
    public_url = "https://localhost:${port}"
    trusted_proxies = ["127.0.0.1"]
    mail = { smtp_url = "${smtp.url}", from = "login@example.com" }
    ${WORKLOAD_SETTINGS}`;
  const { nodes } = await startNodes(t, [cluster.url, databaseProxy.url], config);
  const site = await startBalancer(t, nodes, port);
  const listening = async () => Number(await query(cluster.url, `SELECT count(*) ${LISTENERS}`));

  await runFaults(t, nodes, await signUp(site, nodes[0], smtp), {
    async killNode({ workload, draw }) {
      const node = nodes[draw(0, 1)];
      await node.kill();
      await workload.progress(["charges", "logins"]);
      await node.start();
    },
    async crashDatabase({ workload, draw }) {
      await cluster.crash();
      await workload.progress(["retries"]);
      await pause(draw(0, 1500));
      await cluster.start();
    },
    async cutFeed() {
      await until("both nodes to listen", async () => (await listening()) >= 2);
      await query(cluster.url, `SELECT pg_terminate_backend(pid, 5000) ${LISTENERS}`);
      await until("both nodes to listen again", async () => (await listening()) >= 2);
    },
    async freezeOneNode({ draw }) {
      databaseProxy.freeze();
      await untilReadyz(nodes[1], 503);
      // On either side of the five seconds for which a node waits for the database.
      await pause(draw(3000, 7000));
      databaseProxy.thaw();
    },
  });
});

test("one SQLite node survives kill -9 and a full disk", async (t) => {
  const server = await startServer(t, { config: WORKLOAD_SETTINGS });
  const account = await signUp(server, server, server);
  await server.stop();
  const disk = await smallDisk(t, server);
  t.diagnostic(`the disk is a ${disk.kind}`);
  await server.start(disk.wrapper);

  await runFaults(t, [server], account, {
    async kill({ draw }) {
      await server.kill();
      await pause(draw(0, 1000));
      await server.start(disk.wrapper);
    },
    async fillDisk({ workload, draw }) {
      // A clean stop empties the write-ahead log, whose used space would take further writes.
      await server.stop();
      await server.start(disk.wrapper);
      await workload.progress(["charges"]);
      const logged = server.log.length;
      await disk.fill();
      await until("a write to fail", () => /disk is full|disk I\/O/.test(server.log.slice(logged)));
      const { key, token } = account;
      const read = await callApi(server, key, "POST", "/v1/check", { token });
      assert.equal(read.body.active, true, "a check that charges nothing needs no space");
      await pause(draw(500, 2000));
      await disk.free();
    },
  });
});

for (const [database, postgres] of Object.entries({ SQLite: false, PostgreSQL: true })) {
  test(`no acknowledged charge is lost to kill -9 under load (${database})`, async (t) => {
    const server = await startServer(t, { config: WORKLOAD_SETTINGS, postgres });
    const [backend, token] = [await service(server), await accountWithToken(server)];
    const charge = (key) => backend.check({ token, cost: 1, idempotency_key: key });
    const [acknowledged, unanswered] = [[], []];
    const senders = Array.from({ length: 16 }, async (_, sender) => {
      for (let n = 0; ; n++) {
        const key = `${sender}-${n}`;
        if (!(await charge(key).catch(() => null))) return unanswered.push(key);
        acknowledged.push(key);
      }
    });
    await until("300 charges", () => acknowledged.length >= 300);
    await server.kill();
    await Promise.all(senders);
    await server.start();

    for (const key of acknowledged) assert.equal((await charge(key)).replayed, true, key);
    for (const key of unanswered) await charge(key);
    assert.equal((await backend.check({ token })).usage, acknowledged.length + unanswered.length);
  });
}
