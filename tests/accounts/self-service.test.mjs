// What a user can change, export and delete on `/account`, and the audit trail of it.
import assert from "node:assert/strict";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import {
  assertAlert,
  assertSays,
  assertSignedOut,
  auditTrail,
  me,
  NEW_PASSWORD,
  newAccount,
  OTHER,
  OWNER,
  setUpApp,
  withPassword,
} from "../support/account.mjs";
import { BINARY, startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { Child } from "../support/process.mjs";
import { heading, logIn, PASSWORD, press, signUp, submit } from "../support/steps.mjs";

const actionsOf = (entries) => entries.map(({ action }) => action);

test("changing the password signs out everywhere else, unless that is unticked", async (t) => {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  const token = await server.admin("tokens", "create", OWNER);
  for (const [password, signOut, status] of [
    ["walnut ferry at noon", false, 200],
    [NEW_PASSWORD, true, 401],
  ]) {
    await press(page, "Change password");
    await page.getByLabel("Sign out everywhere else").setChecked(signOut);
    await submit(page, { password }, "Save password");
    await assertSays(page, /Your password is changed/);
    assert.equal((await me(server, token)).status, status);
  }
  await assertAlert(await withPassword(t, server), /don't match/);
  await heading(await withPassword(t, server, NEW_PASSWORD), "Your account");
});

test("a new email address is verified first, and the old one is notified", async (t) => {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  const token = await server.admin("tokens", "create", OWNER);
  await press(page, "Change email");
  await submit(page, { email: "new@example.com" }, "Send code");
  assert.equal((await me(server, token)).user.email, OWNER);

  await submit(page, { code: await server.mail.nextCode("new@example.com") }, "Continue");
  assert.equal((await me(server, token)).user.email, "new@example.com");
  assert.match((await server.mail.next(OWNER, /Email changed/)).text, /new@example\.com/);
  assert.equal((await formBrowser(server).signIn(OWNER)).status, 400);
  assert.equal((await formBrowser(server).signIn("new@example.com")).url.pathname, "/account");
});

test("changing to an email address that is taken looks the same, and sends no code", async (t) => {
  const server = await startServer(t);
  const browser = formBrowser(server);
  await formBrowser(server).signUp(OTHER);
  await browser.signUp(OWNER);
  assert.match((await browser.fill("/account/email", { email: OTHER })).text, /Check your mail/);
  assert.equal((await server.mail.next(OTHER, /already have/)).code, undefined);
});

test("the data export, the audit trail and the log hold no secret", async (t) => {
  const server = await startServer(t);
  await formBrowser(server).signUp(OTHER);
  const [page, laptop] = [await newAccount(t, server), await terminal(t, server)];
  const { key, recoveryCodes } = await setUpApp(page);
  await logIn(laptop, page);
  await page.goto("/account");
  const downloading = page.waitForEvent("download");
  await page.getByRole("button", { name: "Download my data" }).click();
  const download = await text(await (await downloading).createReadStream());

  const data = JSON.parse(download);
  assert.deepEqual([data.account.email, data.plan.plan], [OWNER, "free"]);
  assert.deepEqual([data.sessions.length, data.second_factors.authenticator_app], [2, true]);
  assert.ok(actionsOf(data.activity).includes("login.approved"));
  assert.ok(!download.includes(OTHER));

  const written = download + (await server.admin("audit")) + server.log;
  const secrets = [
    ...[PASSWORD, "$argon2", key.replaceAll(" ", ""), ...recoveryCodes],
    ...(await page.context().cookies()).map(({ value }) => value),
    ...(await server.mail.all()).flatMap(({ code }) => code ?? []),
    (await laptop.run(["token"])).stdout.trim(),
  ];
  for (const secret of secrets) assert.ok(!written.includes(secret), secret);
});

test("deleting an account ends its sessions, erases its personal data and frees its email", async (t) => {
  const server = await startServer(t);
  const [page, laptop] = [await newAccount(t, server), await terminal(t, server)];
  const { id } = await logIn(laptop, page);
  await page.goto("/account");
  await press(page, "Delete my account");
  await submit(page, { email: OTHER }, "Delete my account");
  await assertAlert(page, /type this account's address/);
  await submit(page, { email: OWNER }, "Delete my account");
  await heading(page, "Your account is deleted");

  await server.mail.next(OWNER, /was deleted/);
  assert.equal((await laptop.run(["whoami"])).code, 4);
  const trail = await auditTrail(server, "--user", id);
  assert.ok(actionsOf(trail).includes("account.deleted"));
  assert.doesNotMatch(JSON.stringify(trail), /owner@|127\.0\.0\.1/);
  await assertSignedOut(page);
  await signUp(page, server, OWNER);
  assert.notEqual((await logIn(laptop, page)).id, id);
});

test("people see their own activity, newest first, and nobody else's", async (t) => {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  await formBrowser(server).signUp(OTHER);
  await formBrowser(server).signIn(OWNER, NEW_PASSWORD);
  await server.admin("users", "set-plan", OWNER, "pro");
  await page.reload();
  const lines = await page.locator("#activity li").allInnerTexts();
  assert.equal(lines.length, 4);
  assert.match(lines[0], /Plan changed.*pro[^]*by operator/);
  assert.match(lines[1], /Failed sign-in · wrong password[^]*127\.0\.0\.1/);
  assert.match(lines[2], /Signed in/);
  assert.match(lines[3], /Account created/);
});

test("admin audit says who did what from where, and filters", async (t) => {
  const server = await startServer(t);
  const [browser, laptop] = [formBrowser(server), await terminal(t, server)];
  await server.admin("users", "create", OTHER);
  await browser.signUp(OWNER);
  await logIn(laptop, browser);
  await laptop.run(["logout"]);
  await server.admin("users", "grant", OWNER, "50");

  const own = await auditTrail(server, "--user", OWNER);
  assert.deepEqual(
    own.map(({ action, actor, address }) => [action, actor, address]),
    [
      ["account.created", "user", "127.0.0.1"],
      ["sign_in.succeeded", "user", "127.0.0.1"],
      ["login.approved", "user", "127.0.0.1"],
      ["login.collected", "user", "127.0.0.1"],
      ["session.revoked", "user", "127.0.0.1"],
      ["plan.granted", "operator", null],
    ],
  );
  assert.deepEqual(await auditTrail(server, "--action", "login"), own.slice(2, 4));
  assert.deepEqual(await auditTrail(server, "--limit", "2"), own.slice(-2));
  assert.deepEqual(await auditTrail(server, "--since", "2999-01-01"), []);
  assert.equal((await auditTrail(server, "--since", "1h", "--action", "account")).length, 2);
});

test("admin audit --follow prints each new entry once", async (t) => {
  const server = await startServer(t);
  const browser = formBrowser(server);
  await browser.signUp(OWNER);
  const settings = ["--config", server.configFile, "--data-dir", server.dataDir];
  const args = ["admin", "audit", "--follow", "--action", "sign_in", ...settings];
  const follower = new Child(t, BINARY, args, { env: {} });
  const printed = (count) => follower.until("an entry", () => follower.jsonLines.length >= count);

  await printed(1);
  await formBrowser(server).signIn(OWNER, NEW_PASSWORD);
  await printed(2);
  await server.admin("users", "grant", OWNER, "50");
  await formBrowser(server).signIn(OWNER);
  await printed(3);
  assert.deepEqual(
    follower.jsonLines.map(({ detail }) => detail),
    ["sign-up", "wrong password", "password"],
  );
});
