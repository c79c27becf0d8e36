// A database in which 0.1 stored everything that it can, opened by this version.
import { copyFile, mkdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { tempDir } from "../support/cleanup.mjs";
import { createDatabase } from "../support/postgres.mjs";
import { sqliteFile } from "../support/sql.mjs";
import { storeEverything } from "./support/stored/everything.mjs";

for (const [database, postgres] of Object.entries({ SQLite: false, PostgreSQL: true })) {
  test(`what 0.1 stored in ${database} is whole after the upgrade`, async (t) => {
    const { server, install, assertWhole } = await storeEverything(t, { postgres });
    await server.stop();
    await install();
    await assertWhole();
  });
}

test("a backup that 0.1 made is whole when this version restores it", async (t) => {
  const { server, install, assertWhole } = await storeEverything(t);
  const safe = await tempDir(t);
  await server.admin("backup", join(safe, "backup.db"));
  await copyFile(join(server.dataDir, "master.key"), join(safe, "master.key"));
  await server.kill();

  await rm(server.dataDir, { recursive: true });
  await mkdir(server.dataDir);
  await copyFile(join(safe, "backup.db"), sqliteFile(server));
  await copyFile(join(safe, "master.key"), join(server.dataDir, "master.key"));
  await install();
  await assertWhole();
});

test("what 0.1 stored in SQLite is whole when this version moves it to PostgreSQL", async (t) => {
  const url = await createDatabase(t);
  const { server, install, assertWhole } = await storeEverything(t);
  await server.stop();
  // Only `serve` migrates.
  await install();
  await server.start();
  await server.stop();

  await server.admin("move-to-postgres", url);
  await rm(sqliteFile(server));
  await install(`database_url = "${url}"`);
  await assertWhole();
});
