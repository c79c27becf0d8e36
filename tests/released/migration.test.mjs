// A first start, killed at every step of its migration.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { accountWithToken, service } from "../support/service.mjs";
import { killAtEachStep, postgresKiller, sqliteKiller } from "./support/kills.mjs";
import { storeEverything } from "./support/stored/everything.mjs";

/** Kills starts until one succeeds. If a migration was due, some kill must have landed in it. */
async function killMigration(t, server, versionBefore) {
  const { databaseUrl } = server;
  const killer = await (databaseUrl ? postgresKiller(t, databaseUrl) : sqliteKiller(t, server));
  await server.change({ env: { DOORBELL_DATABASE_URL: killer.url } });
  const { versionsCutShort, finalVersion } = await killAtEachStep(server, killer);
  await server.change({ env: { DOORBELL_DATABASE_URL: databaseUrl } });

  const landed = versionsCutShort.filter((version) => version < finalVersion).length;
  t.diagnostic(`${landed} kills in the migration from ${versionBefore} to ${finalVersion}`);
  assert.equal(landed > 0, finalVersion > versionBefore);
  return landed;
}

for (const [database, postgres] of Object.entries({ SQLite: false, PostgreSQL: true })) {
  test(`an empty ${database} database starts and works, however its migration was killed`, async (t) => {
    const server = await startServer(t, { postgres, stopped: true });
    assert.ok((await killMigration(t, server, 0)) > 0);

    await server.start();
    const [token, backend] = [await accountWithToken(server), await service(server)];
    assert.equal((await backend.check({ token, cost: 5 })).usage, 5);
  });

  test(`what 0.1 stored in ${database} is whole, however the upgrade was killed`, async (t) => {
    const { server, install, assertWhole } = await storeEverything(t, { postgres });
    // This also leaves SQLite's log in place, so that even a small migration's pages can be hit.
    await server.kill();
    await install();
    await killMigration(t, server, 1);
    await assertWhole();
  });
}
