// Holds, settles, grants and their entries, through kill -9, a restore and a move to PostgreSQL.
import assert from "node:assert/strict";
import { copyFile, mkdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { defer, tempDir } from "../support/cleanup.mjs";
import {
  assertFields,
  assertVerified,
  DATABASES,
  OTHER,
  startMetered,
} from "../support/credits.mjs";
import { createDatabase } from "../support/postgres.mjs";
import { sqliteFile } from "../support/sql.mjs";
import { until } from "../support/wait.mjs";

// The small allowance makes the load draw on grants too.
const PLANS = "[plans.free]\ncredits = 100\n[plans.anonymous]\ncredits = 100000000";

/**
 * Streams that hold and settle until the server is gone. Each is noted before it is sent, and gains
 * `held` and `settled` as those are acknowledged. One in four has no cost, and stays open.
 */
function startLoad(t, { settle }, payers, streams) {
  let [running, failure] = [true, undefined];
  async function work(payer) {
    while (running) {
      const n = streams.length;
      const request = { idempotency_key: `stream-${n}`, label: `model-${n % 3}` };
      const stream = { payer, request, cost: n % 4 === 0 ? undefined : 1 + (n % 13) };
      streams.push(stream);
      stream.held = await payer.hold(10, request);
      if (stream.cost) stream.settled = await settle(stream.held, stream.cost);
    }
  }
  const start = (payer) => work(payer).catch((error) => (failure ??= error));
  const workers = Promise.all([...payers, ...payers, ...payers].map(start));
  const stop = () => ((running = false), workers);
  defer(t, stop);

  return {
    async progress() {
      const goal = streams.length + 30;
      await until("more streams", () => failure ?? streams.length >= goal);
      if (failure) throw failure;
    },
    async ended() {
      await stop();
      // Only a broken connection has no reply.
      if (failure?.reply) throw failure;
    },
  };
}

for (const [database, postgres] of DATABASES) {
  test(`after kill -9 under load, every acknowledged hold and settle is there (${database})`, async (t) => {
    const site = await startMetered(t, PLANS, { postgres });
    const { server, owner, account, visitor, settle } = site;
    const accounts = [owner, await account(OTHER)];
    for (const payer of accounts) await payer.grant(100_000_000, { expires_at: "never" });
    const [payers, streams] = [[...accounts, visitor("laptop")], []];

    for (let round = 0; round < 3; round++) {
      const load = startLoad(t, site, payers, streams);
      await load.progress();
      await assertVerified(server);
      await load.progress();
      await server.kill();
      await load.ended();
      await assertVerified(server);
      await server.start();
    }

    async function assertKept(payer) {
      const books = { usage: 0, held: 0 };
      for (const { request, cost, held, settled } of streams.filter((s) => s.payer === payer)) {
        // What was never acknowledged is sent again, as a backend would, and must count once.
        const again = await payer.hold(10, request);
        if (held) assert.deepEqual([again.replayed, again.hold.id], [true, held.hold.id]);
        const { replayed } = cost ? await settle(again, cost) : {};
        if (settled) assert.equal(replayed, true);
        if (cost) books.usage += cost;
        else books.held += 10;
      }
      assertFields(await payer.check(), books);
    }
    await Promise.all(payers.map(assertKept));
  });
}

/** Stores one of everything, and gives the check that it is all still there. */
async function useLedger({ server, owner, visitor, settle }) {
  const order = { expires_at: "never", idempotency_key: "order", note: "Invoice 7" };
  await owner.grant(500, order);
  await owner.grant(50, { expires_at: "2027-06-01" });
  await owner.setPlan("free", { until: "2027-04-20T00:00:00Z" });
  const settled = await owner.hold(200, { idempotency_key: "settled", label: "opus" });
  await settle(settled, 130);
  await owner.spend(5, { label: "haiku" });
  const [open, anonymous] = [await owner.hold(300), await visitor("laptop").hold(40)];
  const look = () => Promise.all([owner.ledger(), owner.show(), owner.show("/usage?by=label")]);
  const before = await look();

  return async () => {
    assert.deepEqual(await look(), before);
    await assertVerified(server);
    assertFields(await owner.grant(500, order), { replayed: true, balance: 515, held: 300 });
    assertFields(await settle(settled, 130), { replayed: true, usage: 135 });
    assertFields(await owner.refund("settled", { cost: 30 }), { usage: 105, balance: 545 });
    assertFields(await settle(open, 45), { usage: 150, held: 0, balance: 500 });
    assertFields(await settle(anonymous, 4), { usage: 4, held: 0 });
  };
}

test("a restored backup has the holds, the grants and the entries", async (t) => {
  const site = await startMetered(t, PLANS);
  const { server } = site;
  const assertIntact = await useLedger(site);
  const backup = join(await tempDir(t), "backup.db");
  await server.admin("backup", backup);
  await server.kill();
  await rm(server.dataDir, { recursive: true });
  await mkdir(server.dataDir);
  await copyFile(backup, sqliteFile(server));
  await server.start();
  await assertIntact();
});

test("move-to-postgres takes the holds, the grants and the entries along", async (t) => {
  const url = await createDatabase(t);
  const site = await startMetered(t, PLANS);
  const { server } = site;
  const assertIntact = await useLedger(site);
  await server.stop();
  await server.admin("move-to-postgres", url);
  await rm(sqliteFile(server));
  await server.restart({ config: `database_url = "${url}"\n${PLANS}` });
  await assertIntact();
});
