// A backup and its restore, and the move from SQLite to PostgreSQL.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { copyFile, mkdir, readFile, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { tempDir } from "../support/cleanup.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { createDatabase } from "../support/postgres.mjs";
import { callApi, service } from "../support/service.mjs";

const OWNER = "owner@example.com";

/** A server with something of every kind in it, and `assertIntact` to find it all again. */
async function usedServer(t) {
  const server = await startServer(t);
  const [browser, machine] = [formBrowser(server), await terminal(t, server)];
  await browser.signUp(OWNER);
  const login = machine.spawn(["login", "--json", "--no-browser"]);
  await browser.approve((await login.event("waiting")).url);
  await login.finished();
  const backend = await service(server);
  const token = await server.admin("tokens", "create", OWNER);
  const revoked = await server.admin("tokens", "create", OWNER);
  await callApi(server, revoked, "DELETE", "/v1/sessions/current");
  await server.admin("users", "set-plan", OWNER, "pro");
  const jwt = (await callApi(server, token, "POST", "/v1/jwt")).body.access_token;
  const charge = (key) => backend.check({ token, cost: 1, idempotency_key: key });

  async function assertIntact() {
    assert.equal((await machine.run(["usage"])).code, 0);
    assert.equal((await backend.check({ token: jwt })).plan, "pro");
    assert.equal((await backend.check({ token: revoked })).active, false);
    assert.equal((await browser.request("/account")).url.pathname, "/account");
    assert.equal((await formBrowser(server).signIn(OWNER)).url.pathname, "/account");
  }
  return { server, charge, assertIntact };
}

test("a backup taken under load restores all that was acknowledged before it", async (t) => {
  const { server, charge, assertIntact } = await usedServer(t);
  const safe = await tempDir(t);
  const [backup, key] = [join(safe, "backup.db"), join(server.dataDir, "master.key")];
  await charge("before");
  let running = true;
  const load = (async () => {
    for (let n = 0; running; n++) await charge(`during-${n}`);
  })();
  const { code, stderr } = await server.run("admin", "backup", backup);
  running = false;
  await load;
  assert.equal(code, 0, stderr);
  assert.match(stderr, /master key is not in the backup.*master\.key/);
  assert.equal((await stat(backup)).mode & 0o777, 0o600);
  assert.equal((await server.run("admin", "backup", backup)).code, 1, "it replaced a file");
  await charge("after");

  const savedKey = await readFile(key);
  await server.kill();
  await rm(server.dataDir, { recursive: true });
  await mkdir(server.dataDir);
  await copyFile(backup, join(server.dataDir, "doorbell.db"));
  await assert.rejects(server.start(), /master key/);
  await writeFile(key, savedKey, { mode: 0o600 });
  await server.start();
  await assertIntact();
  assert.equal((await charge("before")).replayed, true);
  assert.ok(!(await charge("after")).replayed);
});

test("a backup of a folder with no database fails, and writes nothing", async (t) => {
  const machine = await terminal(t, null);
  const { code, stderr } = await machine.run([
    "admin",
    "backup",
    "backup.db",
    "--data-dir",
    "typo",
  ]);
  assert.equal(code, 1);
  assert.match(stderr, /--data-dir/);
  assert.equal(existsSync(join(machine.home, "backup.db")), false);
});

test("after move-to-postgres nobody is signed out, and no charge is lost", async (t) => {
  const { server, charge, assertIntact } = await usedServer(t);
  const url = await createDatabase(t);
  // More rows than are copied at once.
  for (let round = 0; round < 22; round++) {
    await Promise.all(Array.from({ length: 50 }, (_, n) => charge(`${round}-${n}`)));
  }
  assert.match((await server.run("admin", "move-to-postgres", url)).stderr, /Stop it first/);
  await server.stop();
  const trail = await server.admin("audit");
  assert.match(await server.admin("move-to-postgres", url), /Copied \d{4} rows.*`database_url`/);
  const again = await server.run("admin", "move-to-postgres", url);
  assert.equal(again.code, 1);
  assert.match(again.stderr, /Give an empty database/);

  await rm(join(server.dataDir, "doorbell.db"));
  await server.restart({ config: `database_url = "${url}"` });
  await assertIntact();
  assert.ok((await server.admin("audit")).startsWith(trail));
  assert.equal((await charge("21-49")).replayed, true);
  assert.equal((await charge("new")).usage, 1101);
});
