// A person with an account, in Chromium: their second factors, and what the pages tell them.
import assert from "node:assert/strict";
import { addAuthenticator, openBrowser } from "./browser.mjs";
import { output, which } from "./process.mjs";
import { heading, press, signIn, signUp, submit } from "./steps.mjs";

export const OWNER = "owner@example.com";
export const OTHER = "other@example.com";
export const NEW_PASSWORD = "copper lantern under rain";

/** A fresh browser at `path`, in which `goto` takes paths. */
export async function visit(t, server, path = "/login", options = {}) {
  const page = await openBrowser(t, { baseURL: server.url, ...options });
  await page.goto(path);
  return page;
}

/** A fresh browser on the page of a new account. */
export async function newAccount(t, server, email = OWNER) {
  const page = await visit(t, server);
  await signUp(page, server, email);
  await heading(page, "Your account");
  return page;
}

/** A fresh browser that has given the owner's password. */
export async function withPassword(t, server, password) {
  const page = await visit(t, server);
  await signIn(page, OWNER, password);
  return page;
}

export async function assertSignedOut(page) {
  await page.goto("/account");
  assert.equal(new URL(page.url()).pathname, "/login");
}

export async function assertAlert(page, pattern) {
  assert.match(await page.getByRole("alert").innerText(), pattern);
}

export async function assertSays(page, pattern) {
  assert.match(await page.locator("main").innerText(), pattern);
}

/** The codes, key or token that a page shows. */
export const shownValues = (page) => page.locator(".values code").allInnerTexts();

/** The line of a list that has this text. */
export const row = (within, hasText) => within.getByRole("listitem").filter({ hasText });

/** An authenticator app's code. The server takes each once, and one step ahead at most. */
export function appCode(key, stepsAhead = 0) {
  const time = Math.floor(Date.now() / 1000) + 30 * stepsAhead;
  return output(which("oathtool"), ["--totp", "--base32", `--now=@${time}`, key]);
}

/** From the page that shows the key. Gives `{key, recoveryCodes}`. */
export async function confirmApp(page) {
  const [key] = await shownValues(page);
  await submit(page, { code: await appCode(key) }, "Turn on");
  return { key, recoveryCodes: await saveRecoveryCodes(page) };
}

/** From `/account`, as the first factor. */
export async function setUpApp(page) {
  await press(page, "Set up");
  return confirmApp(page);
}

/** From `/account`, as the first factor. Gives `{device, recoveryCodes}`. */
export async function setUpPasskey(page, name = "Laptop") {
  const device = await addAuthenticator(page);
  await press(page, "Add a passkey");
  await submit(page, { name }, "Create passkey");
  return { device, recoveryCodes: await saveRecoveryCodes(page) };
}

export async function saveRecoveryCodes(page) {
  await heading(page, "Save your recovery codes");
  const codes = await shownValues(page);
  await press(page, "I have saved them");
  return codes;
}

/** From `/login`, as far as the mailed code leads. */
export async function startPasswordReset(page, inbox, email = OWNER) {
  await press(page, "Forgot password");
  await submit(page, { email }, "Send code");
  await submit(page, { code: await inbox.mail.nextCode(email) }, "Continue");
}

/** Runs `login --json` on a `terminal`, and gives the running command with its `url` and `code`. */
export async function startLogin(terminal, options) {
  const login = terminal.spawn(["login", "--json"], options);
  const { url, code } = await login.event("waiting");
  return Object.assign(login, { url, code });
}

/** Starts a login as any client could, and gives the server's reply. */
export async function requestLogin(server, fields = {}, headers = {}) {
  const response = await fetch(`${server.url}/v1/logins`, {
    method: "POST",
    headers: { "content-type": "application/json", ...headers },
    body: JSON.stringify({ fingerprint_id: "laptop", ...fields }),
  });
  return response.json();
}

/** The reply of `/v1/me`, with its `status`. */
export async function me(server, token) {
  const response = await fetch(`${server.url}/v1/me`, {
    headers: { authorization: `Bearer ${token}` },
  });
  return { ...(await response.json()), status: response.status };
}

/** The entries that `admin audit` prints, oldest first. */
export async function auditTrail(server, ...filters) {
  const lines = (await server.admin("audit", ...filters)).split("\n");
  return lines.filter(Boolean).map((line) => JSON.parse(line));
}
