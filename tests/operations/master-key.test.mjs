// Changing the master key, including changes that are interrupted.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { chown, readdir, readFile, rename, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { tempDir } from "../support/cleanup.mjs";
import { startIssuer } from "../support/device-grant.mjs";

const newKey = () => randomBytes(32).toString("base64");

/** A server with a JWT, a refresh token and a pending login, all of which depend on its keys. */
async function startInUse(t, options) {
  const { server, backend, start, grant, refresh } = await startIssuer(t, options);
  const [tokens, pending] = [await grant(), await start()];
  async function assertNothingLost() {
    assert.equal((await backend.check({ token: tokens.access_token })).allowed, true);
    assert.equal((await refresh(tokens)).status, 200);
    await grant(pending);
  }
  const file = join(server.dataDir, "master.key");
  const keyFiles = async () =>
    (await readdir(server.dataDir)).filter((name) => name.includes("master"));
  return { server, file, keyFiles, assertNothingLost };
}

test("the master key can be changed while the server runs, and the old one stops working", async (t) => {
  const { server, file, keyFiles, assertNothingLost } = await startInUse(t);
  const old = await readFile(file, "utf8");
  await server.admin("keys", "change-master");
  assert.notEqual(await readFile(file, "utf8"), old);
  assert.equal((await stat(file)).mode & 0o777, 0o600);
  assert.deepEqual(await keyFiles(), ["master.key"]);
  await server.restart();
  await assertNothingLost();

  await server.stop();
  await writeFile(file, old);
  await assert.rejects(server.start(), /master key of this database is not in/);
});

test("the new key file has the old one's owner, whoever makes the change", async (t) => {
  const { server, file } = await startInUse(t);
  // Only root can act on another user's files.
  const owner = process.getuid() === 0 ? 65534 : process.getuid();
  await chown(file, owner, process.getgid());
  await server.admin("keys", "change-master");
  assert.equal((await stat(file)).uid, owner);
});

test("a change interrupted before its commit leaves the old key working", async (t) => {
  const { server, file, keyFiles, assertNothingLost } = await startInUse(t);
  await writeFile(`${file}.new`, newKey(), { mode: 0o600 });
  await server.restart();
  await server.admin("keys", "change-master");
  assert.deepEqual(await keyFiles(), ["master.key"]);
  await server.restart();
  await assertNothingLost();
});

test("a change interrupted after its commit is finished by the next start", async (t) => {
  const { server, file, keyFiles, assertNothingLost } = await startInUse(t);
  await server.stop();
  const old = await readFile(file, "utf8");
  await server.admin("keys", "change-master");
  const changed = await readFile(file, "utf8");
  await rename(file, `${file}.new`);
  await writeFile(file, old, { mode: 0o600 });

  await server.start();
  assert.deepEqual([await keyFiles(), await readFile(file, "utf8")], [["master.key"], changed]);
  await assertNothingLost();
});

test("a key from the settings is changed through a file (PostgreSQL)", async (t) => {
  const config = `master_key = "${newKey()}"`;
  const { server, assertNothingLost } = await startInUse(t, { config, postgres: true });
  const refused = await server.run("admin", "keys", "change-master");
  assert.notEqual(refused.code, 0);
  assert.match(refused.stderr, /--new-key-file/);

  const file = join(await tempDir(t), "next.key");
  await server.admin("keys", "change-master", "--new-key-file", file);
  await assert.rejects(server.restart(), /`master_key` is not the key of this database/);
  await server.restart({ config: `master_key_file = "${file}"` });
  await assertNothingLost();
});
