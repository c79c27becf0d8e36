// Listing and revoking an account's sessions.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertSignedOut,
  me,
  newAccount,
  OTHER,
  OWNER,
  row,
  shownValues,
} from "../support/account.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { openSocket } from "../support/socket.mjs";
import { heading, logIn, press, submit } from "../support/steps.mjs";

const sessionsIn = (json) => JSON.parse(json).sessions;
const listed = async (server) =>
  sessionsIn(await server.admin("sessions", "list", OWNER, "--json"));

/** An account in two browsers, on a terminal that keeps a socket open, and with an API token. */
async function setUp(t) {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  const phone = formBrowser(server, { "user-agent": "(iPhone) Safari/605.1" });
  await phone.signIn(OWNER);
  const laptop = await terminal(t, server);
  await logIn(laptop, phone);
  const authToken = (await laptop.run(["token"])).stdout.trim();
  const socket = await openSocket(t, server);
  await socket.send({ type: "init", fingerprintId: "laptop", authToken });
  const token = await server.admin("tokens", "create", OWNER, "--name", "Nightly build");
  await page.reload();

  const isIn = async (browser) => (await browser.request("/account")).url.pathname === "/account";
  const stillIn = async () => ({
    phone: await isIn(phone),
    laptop: (await me(server, authToken)).status === 200,
    token: (await me(server, token)).status === 200,
  });
  return { server, page, laptop, socket, stillIn };
}

test("the page, the terminal and the operator list the same sessions", async (t) => {
  const { server, page, laptop } = await setUp(t);
  const own = sessionsIn((await laptop.run(["sessions", "--json"])).stdout);
  const sorted = (sessions, key) => sessions.map((session) => session[key]).sort();
  assert.deepEqual(sorted(own, "kind"), ["api_token", "browser", "browser", "terminal"]);
  assert.equal(own.find(({ current }) => current).kind, "terminal");
  assert.deepEqual(sorted(await listed(server), "id"), sorted(own, "id"));

  const lines = await page.locator("#sessions li, #tokens li").allInnerTexts();
  assert.equal(lines.length, 4);
  for (const line of [
    /Chrome \(\w+\) This browser/,
    /Safari \(iOS\)\s+Browser · 127\.0\.0\.1 · last used/,
    /doorbell.*\s+Terminal · 127\.0\.0\.1 · last used/,
    /Nightly build\s+API token.*never expires/,
  ]) {
    assert.match(lines.join("\n"), line);
  }
});

test("a terminal that is revoked on the account page is notified at once", async (t) => {
  const { page, laptop, socket, stillIn } = await setUp(t);
  await press(page, "Revoke", row(page.locator("#sessions"), "Terminal ·"));
  await socket.action("session-revoked");
  assert.deepEqual(await stillIn(), { phone: true, laptop: false, token: true });
  assert.equal((await laptop.run(["whoami"])).code, 4);
  assert.equal((await laptop.run(["token"])).code, 4);
});

test("signing out all others keeps this browser's session, and signing out everywhere ends it", async (t) => {
  const { server, page, socket, stillIn } = await setUp(t);
  await press(page, "Sign out all others");
  await heading(page, "Your account");
  await socket.action("session-revoked");
  assert.deepEqual(await stillIn(), { phone: false, laptop: false, token: false });
  await press(page, "Sign out everywhere");
  await assertSignedOut(page);
  assert.deepEqual(await listed(server), []);
});

test("a terminal revokes one session, all others, or all", async (t) => {
  const { server, page, laptop, stillIn } = await setUp(t);
  const { id } = (await listed(server)).find(({ kind }) => kind === "api_token");
  await laptop.run(["sessions", "revoke", id]);
  assert.deepEqual(await stillIn(), { phone: true, laptop: true, token: false });
  await laptop.run(["sessions", "revoke", "--others"]);
  assert.deepEqual(await stillIn(), { phone: false, laptop: true, token: false });
  await assertSignedOut(page);

  await formBrowser(server).signIn(OWNER);
  assert.equal((await laptop.run(["logout", "--all"])).code, 0);
  assert.deepEqual(await listed(server), []);
});

test("the operator revokes one session or all, and a connected terminal is notified", async (t) => {
  const { server, socket, stillIn } = await setUp(t);
  const { id } = (await listed(server)).find(({ kind }) => kind === "terminal");
  await server.admin("sessions", "revoke", id);
  await socket.action("session-revoked");
  assert.deepEqual(await stillIn(), { phone: true, laptop: false, token: true });
  await server.admin("sessions", "revoke", OWNER);
  assert.deepEqual(await listed(server), []);
});

test("an account can't revoke another account's sessions", async (t) => {
  const { server, stillIn } = await setUp(t);
  const [other, theirLaptop] = [formBrowser(server), await terminal(t, server)];
  const account = await other.signUp(OTHER);
  await logIn(theirLaptop, other);
  for (const { id } of await listed(server)) {
    assert.equal((await other.submit(account, { revoke: id }, "/account/revoke")).status, 404);
    assert.equal((await theirLaptop.run(["sessions", "revoke", id])).code, 1);
  }
  assert.deepEqual(await stillIn(), { phone: true, laptop: true, token: true });
});

test("an API token is made on the page, shown once, and revoked there", async (t) => {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  await press(page, "New token");
  await submit(page, { name: "CI" }, "Create token");
  const [token] = await shownValues(page);
  assert.equal((await me(server, token)).user.email, OWNER);

  await press(page, "Done");
  assert.ok(!(await page.content()).includes(token));
  await press(page, "Revoke", row(page.locator("#tokens"), /CI[^]*expires \d/));
  assert.equal((await me(server, token)).status, 401);
});
