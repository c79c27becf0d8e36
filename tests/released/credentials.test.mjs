// Upgrading the CLI signs nobody out, and neither does going back to 0.1.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startServer, terminal } from "../support/doorbell.mjs";
import { startKeyring } from "../support/keyring.mjs";
import {
  OTHER,
  OWNER,
  browserOf,
  emailOf,
  exits,
  isLive,
  report,
  tokenOf,
} from "../support/person.mjs";
import { logIn } from "../support/steps.mjs";
import { CURRENT, RELEASED } from "./support/versions.mjs";

/** Two versions of the CLI in one home. Only `login` is ever told the server. */
async function sharedHome(t, { store, keyring }, first, second) {
  const env = { ...keyring?.env, DOORBELL_CREDENTIAL_STORE: store };
  const writer = await terminal(t, null, { binary: first.binary, env });
  return [writer, await terminal(t, null, { binary: second.binary, env: writer.env })];
}

for (const [writes, reads] of [
  [RELEASED, CURRENT],
  [CURRENT, RELEASED],
]) {
  for (const [place, store] of [
    ["the file", "file"],
    ["the keyring", undefined],
  ]) {
    test(`${reads.name} uses the logins that ${writes.name} stored in ${place}`, async (t) => {
      const server = await startServer(t);
      const keyring = await startKeyring(t);
      const [writer, reader] = await sharedHome(t, { store, keyring }, writes, reads);
      const [owner, other] = [await browserOf(server, OWNER), await browserOf(server, OTHER)];
      const at = ["--server", server.url];
      const [work, ci, late] = ["Work.1", "ci", "late"].map((name) => ["--profile", name]);
      /** The keyring has these tokens if it is the store, and nothing else. */
      async function assertHeld(...tokens) {
        const held = await keyring.secrets({ service: "doorbell" });
        assert.deepEqual(held.sort(), store === "file" ? [] : tokens.sort());
      }

      await logIn(writer, owner, at);
      await logIn(writer, other, [...at, ...work]);
      const apiToken = await server.admin("tokens", "create", OWNER);
      await exits(0, writer, ["login", "--with-token", ...at, ...ci], { input: apiToken });
      const pending = await report(writer, ["login", "--no-wait", ...at, ...late]);
      const [token, workToken] = [await tokenOf(writer), await tokenOf(writer, ...work)];
      await assertHeld(token, workToken, apiToken);

      await t.test("each profile has its token, account and server", async () => {
        for (const [profile, stored, email] of [
          [[], token, OWNER],
          [work, workToken, OTHER],
          [ci, apiToken, OWNER],
        ]) {
          assert.equal(await tokenOf(reader, ...profile), stored);
          assert.equal(await emailOf(reader, ...profile), email);
        }
      });

      await t.test("a pending login is finished", async () => {
        await other.approve(pending.url);
        await exits(0, reader, ["login", "--resume", ...at, ...late]);
        assert.equal(await emailOf(writer, ...late), OTHER);
      });

      await t.test("a new login replaces the stored one, which is revoked", async () => {
        await logIn(reader, other, at);
        assert.equal(await isLive(server, token), false);
        assert.equal(await emailOf(writer), OTHER);
      });

      await t.test("a logout revokes the token, and leaves the other profiles", async () => {
        await exits(0, reader, ["logout", ...work]);
        assert.equal(await isLive(server, workToken), false);
        await exits(4, writer, ["token", ...work]);
        await assertHeld(await tokenOf(writer), await tokenOf(writer, ...late), apiToken);
      });
    });
  }
}
