// Authenticator apps (TOTP) and recovery codes, and the sign-in methods that they protect.
import assert from "node:assert/strict";
import { test } from "node:test";
import jsQR from "jsqr";
import {
  appCode,
  assertAlert,
  assertSays,
  assertSignedOut,
  confirmApp,
  startPasswordReset,
  NEW_PASSWORD,
  newAccount,
  OWNER,
  requestLogin,
  saveRecoveryCodes,
  setUpApp,
  shownValues,
  startLogin,
  visit,
  withPassword,
} from "../support/account.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { startRogueOidc } from "../support/oidc.mjs";
import { heading, press, signIn, signUp, submit } from "../support/steps.mjs";

async function setUp(t, options) {
  const server = await startServer(t, options);
  const page = await newAccount(t, server);
  return { server, page, ...(await setUpApp(page)) };
}

const enter = (page, code) => submit(page, { code }, "Continue");

/** Reads a QR code from the pixels on the screen, as a phone would. */
async function scan(page) {
  const png = await page.getByRole("img", { name: "QR code" }).screenshot({ caret: "initial" });
  const { width, height, pixels } = await page.evaluate(async (bytes) => {
    const image = await globalThis.createImageBitmap(new Blob([Uint8Array.from(bytes)]));
    const { width, height } = image;
    const canvas = new globalThis.OffscreenCanvas(width, height).getContext("2d");
    canvas.drawImage(image, 0, 0);
    return { width, height, pixels: canvas.getImageData(0, 0, width, height).data.join() };
  }, Array.from(png));
  return jsQR(Uint8ClampedArray.from(pixels.split(",")), width, height).data;
}

test("the QR code holds the key that is shown, and only a correct code turns TOTP on", async (t) => {
  const server = await startServer(t, { config: `name = "Acme: CLI"` });
  const page = await newAccount(t, server);
  await page.emulateMedia({ colorScheme: "dark" });
  await press(page, "Set up");
  const [key] = await shownValues(page);
  const uri = new URL(await scan(page));
  assert.equal(`${uri.protocol}//${uri.host}`, "otpauth://totp");
  assert.equal(decodeURIComponent(uri.pathname.split(":")[1]), OWNER);
  assert.equal(uri.searchParams.get("secret"), key.replaceAll(" ", ""));
  assert.equal(uri.searchParams.get("issuer"), "Acme: CLI");

  await submit(page, { code: await appCode(key, -10) }, "Turn on");
  await assertAlert(page, /isn't right/);
  const earlier = await withPassword(t, server);
  await heading(earlier, "Your account");

  assert.equal((await confirmApp(page)).key, key);
  await assertSignedOut(earlier);
});

test("a TOTP code is required after the password, and works once", async (t) => {
  const { server, key } = await setUp(t);
  const code = await appCode(key, 1);
  const login = await startLogin(await terminal(t, server));
  const page = await visit(t, server, login.url, { javaScriptEnabled: false });
  await signIn(page, OWNER);
  await enter(page, `${code.slice(0, 3)} ${code.slice(3)}`);
  await press(page, "Approve");
  await login.event("signed_in");

  const onlooker = await withPassword(t, server);
  await enter(onlooker, code);
  await assertAlert(onlooker, /isn't right/);
  await assertSignedOut(onlooker);
});

test("the second factor is required after a provider sign-in too", async (t) => {
  const rogue = await startRogueOidc(t, { claims: { email: OWNER } });
  const server = await startServer(t, { config: rogue.config });
  const page = await visit(t, server, "/auth/start/rogue");
  const { key } = await setUpApp(page);
  await press(page, "Sign out");

  await press(page, "Continue with Rogue ID");
  const factorStep = page.url();
  await assertSignedOut(page);
  await page.goto(factorStep);
  await enter(page, await appCode(key, 1));
  await heading(page, "Your account");
});

test("the second factor is required for a password reset too", async (t) => {
  const { server, key } = await setUp(t);
  const page = await visit(t, server);
  await startPasswordReset(page, server);
  const factorStep = page.url();
  await page.goto(factorStep.replace("/second-factor", "/reset"));
  await heading(page, "This step has expired");

  await page.goto(factorStep);
  await enter(page, await appCode(key, 1));
  await submit(page, { password: NEW_PASSWORD }, "Save password");
  await heading(page, "Your account");
  await heading(await withPassword(t, server, NEW_PASSWORD), "Confirm it's you");
});

test("a browser that has given only the password can do nothing", async (t) => {
  const { server } = await setUp(t);
  await server.admin("users", "promote", OWNER);
  const browser = formBrowser(server);
  const factorStep = await browser.signIn(OWNER);
  const onboard = (await requestLogin(server)).login_url.replace("/login", "/onboard");
  const actions = `revoke export token password email delete connect disconnect second-factor app
    app/remove passkey passkey/challenge passkey/remove recovery-codes upgrade billing`.split(
    /\s+/,
  );

  for (const path of ["/account", "/account/activity", "/admin", "/admin/audit", onboard]) {
    assert.equal((await browser.request(path)).url.pathname, "/login", path);
  }
  for (const path of [onboard, ...actions.map((action) => `/account/${action}`)]) {
    const { url } = await browser.submit(factorStep, { decision: "approve" }, path);
    assert.equal(url.pathname, "/login", path);
  }
});

test("TOTP guesses are limited per account, and the owner's known browser can still sign in", async (t) => {
  const { server, page, key } = await setUp(t, { config: `trusted_proxies = ["127.0.0.1/32"]` });
  const headers = {};
  const browser = formBrowser(server, headers);
  const factorStep = await browser.signIn(OWNER);
  for (let guess = 1; guess <= 10; guess++) {
    headers["x-forwarded-for"] = `203.0.113.${guess}`;
    assert.equal((await browser.submit(factorStep, { code: await appCode(key, -10) })).status, 400);
  }
  headers["x-forwarded-for"] = "198.51.100.1";
  const refused = await browser.submit(factorStep, { code: await appCode(key, 1) });
  assert.equal(refused.status, 429);
  assert.ok(refused.headers.get("retry-after") > 0);

  await server.mail.next(OWNER, /Failed attempts/);
  await press(page, "Sign out");
  await signIn(page, OWNER);
  await enter(page, await appCode(key, 1));
  await heading(page, "Your account");
});

test("each of ten recovery codes works once, and new ones replace them", async (t) => {
  const { server, page, recoveryCodes } = await setUp(t);
  assert.equal(new Set(recoveryCodes).size, 10);
  async function letsIn(code) {
    const browser = formBrowser(server);
    const { url } = await browser.submit(await browser.signIn(OWNER), { code });
    return url.pathname === "/account";
  }

  await press(page, "Sign out");
  await signIn(page, OWNER);
  await enter(page, recoveryCodes[0].toLowerCase().replaceAll("-", " "));
  await assertSays(page, /Recovery codes\s+9 left/);
  assert.equal(await letsIn(recoveryCodes[0]), false);

  await press(page, "Make new codes");
  await press(page, "Make new codes");
  const [renewed] = await saveRecoveryCodes(page);
  assert.deepEqual([await letsIn(recoveryCodes[1]), await letsIn(renewed)], [false, true]);
});

test("once the authenticator app is removed, the password is enough", async (t) => {
  const { server, page } = await setUp(t);
  await press(page, "Remove");
  await heading(await withPassword(t, server), "Your account");
});

test("reset-mfa lets the owner back in, and signs the browsers out", async (t) => {
  const { server, page } = await setUp(t);
  await server.admin("users", "reset-mfa", OWNER);
  await assertSignedOut(page);
  await signIn(page, OWNER);
  await assertSays(page, /Authenticator app\s+Off/);
});

test("require_second_factor makes a new user set one up before approving a login", async (t) => {
  const server = await startServer(t, { config: "accounts.require_second_factor = true" });
  const login = await startLogin(await terminal(t, server));
  const page = await visit(t, server, login.url);
  await signUp(page, server, OWNER);
  for (const path of ["/account/token", login.url]) {
    await page.goto(path);
    await assertSays(page, /requires one of everyone/);
  }
  await press(page, "Use an authenticator app");
  await confirmApp(page);
  await press(page, "Approve");
  await login.event("signed_in");

  await page.goto("/account");
  await press(page, "Remove");
  await assertSays(page, /A second factor is required here/);
});

test("a user can switch from the wrong account without setting up a second factor for it", async (t) => {
  const server = await startServer(t, { config: "accounts.require_second_factor = true" });
  const page = await visit(t, server);
  await signUp(page, server, OWNER);
  await assertSays(page, /owner@example\.com/);
  await press(page, "Use another account");
  await heading(page, "Sign in");
});
