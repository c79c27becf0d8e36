// Passkeys, with Chromium's virtual authenticator.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertAlert,
  assertSays,
  assertSignedOut,
  newAccount,
  OTHER,
  OWNER,
  row,
  setUpPasskey,
  startLogin,
  visit,
  withPassword,
} from "../support/account.mjs";
import { addAuthenticator } from "../support/browser.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { heading, press, signIn, submit } from "../support/steps.mjs";

async function setUp(t) {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  return { server, page, ...(await setUpPasskey(page)) };
}

test("a passkey signs in with no password, on another device that it was synced to", async (t) => {
  const { server, device } = await setUp(t);
  const login = await startLogin(await terminal(t, server));
  const phone = await visit(t, server, login.url);
  await (await addAuthenticator(phone)).add((await device.credentials())[0]);
  await press(phone, "Use a passkey");
  await press(phone, "Approve");
  assert.equal((await login.event("signed_in")).user.email, OWNER);
});

test("a passkey still works once an update has made it syncable", async (t) => {
  const { server, device } = await setUp(t);
  const [credential] = await device.credentials();
  assert.equal(credential.backupEligibility, false);
  const updated = await visit(t, server);
  const syncable = { ...credential, backupEligibility: true, backupState: true };
  await (await addAuthenticator(updated)).add(syncable);
  await press(updated, "Use a passkey");
  await heading(updated, "Your account");
});

test("a passkey is the second factor after a password", async (t) => {
  const { page } = await setUp(t);
  await press(page, "Sign out");
  await signIn(page, OWNER);
  await heading(page, "Confirm it's you");
  await press(page, "Use a passkey");
  await assertSays(page, /Signed in · password and passkey/);
});

test("a browser without the passkey says so, and takes a recovery code", async (t) => {
  const { server, recoveryCodes } = await setUp(t);
  const page = await withPassword(t, server);
  await addAuthenticator(page);
  await page.getByRole("button", { name: "Use a passkey" }).click();
  await assertAlert(page, /No passkey was used/);
  await submit(page, { code: recoveryCodes[0] }, "Continue");
  await heading(page, "Your account");
});

test("an account's passkey is no second factor for another, and can't be removed by another", async (t) => {
  const { server, page: owners } = await setUp(t);
  const page = await newAccount(t, server, OTHER);
  await setUpPasskey(page);
  const id = await row(owners, "Passkey ·").getByRole("button").getAttribute("value");
  await page.getByRole("button", { name: "Remove" }).evaluate((it, id) => (it.value = id), id);
  await press(page, "Remove");
  await assertSays(page, /no such passkey/);

  await page.goto("/login?again=1");
  await signIn(page, OWNER);
  // Without its flow, the challenge lets the browser offer any passkey.
  await page.locator("[data-passkey]").evaluate((form) => (form.dataset.challenge = "/passkey"));
  await press(page, "Use a passkey");
  await assertAlert(page, /passkey was not accepted/);
});

test("a passkey assertion can't be replayed", async (t) => {
  const { page } = await setUp(t);
  await press(page, "Sign out");
  const posted = page.waitForRequest((request) => /credential=/.test(request.postData()));
  await press(page, "Use a passkey");
  await press(page, "Sign out");
  const form = (await posted).postDataJSON();
  assert.equal((await page.request.post("/login", { form })).status(), 400);
  await assertSignedOut(page);
});

test("a removed passkey can't sign in", async (t) => {
  const { server, page } = await setUp(t);
  await press(page, "Remove", row(page.locator("#factors"), "Laptop"));
  await press(page, "Sign out");
  await press(page, "Use a passkey");
  await assertAlert(page, /passkey was not accepted/);
  assert.equal((await formBrowser(server).signIn(OWNER)).url.pathname, "/account");
});

test("without JavaScript, no page shows a passkey button that would do nothing", async (t) => {
  const { server, recoveryCodes } = await setUp(t);
  const page = await visit(t, server, "/login?next=/account/passkey", { javaScriptEnabled: false });
  const buttons = () => page.getByRole("button", { name: /passkey/ }).count();
  assert.equal(await buttons(), 0);
  await signIn(page, OWNER);
  assert.equal(await buttons(), 0);
  await submit(page, { code: recoveryCodes[0] }, "Continue");
  await assertSays(page, /Passkeys need JavaScript/);
  assert.equal(await buttons(), 0);
});
