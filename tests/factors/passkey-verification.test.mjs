// WebAuthn responses that no browser would send, from a software authenticator.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { startRogueOidc } from "../support/oidc.mjs";
import { beginAdding, beginSigningIn, newKey, newPasskey, PRESENT } from "../support/passkey.mjs";
import { browserOf, OTHER, OWNER } from "../support/person.mjs";

const NOT_ACCEPTED = /passkey was not accepted/;

const add = async (browser, passkey, changes) => (await beginAdding(browser, passkey))(changes);
const signIn = async (server, passkey, changes) =>
  (await beginSigningIn(formBrowser(server), passkey))(changes);

async function setUp(t) {
  const server = await startServer(t);
  return { server, browser: await browserOf(server, OWNER), passkey: newPasskey(server) };
}

const invalidResponses = (server) => ({
  "from another port": { origin: `http://localhost:${server.port + 1}` },
  "from a subdomain": { origin: `http://sub.localhost:${server.port}` },
  "for another host": { host: "example.com" },
  "to another challenge": { challenge: randomBytes(32).toString("base64url") },
  "without the holder's PIN or face": { flags: PRESENT },
});

test("a passkey is added only from our origin, for our challenge, with user verification", async (t) => {
  const { server, browser, passkey } = await setUp(t);
  for (const [name, changes] of Object.entries(invalidResponses(server))) {
    assert.match((await add(browser, passkey, changes)).text, NOT_ACCEPTED, name);
  }
  assert.match((await add(browser, passkey)).text, /Save your recovery codes/);
});

test("a passkey signs in only from our origin, for our challenge, with user verification", async (t) => {
  const { server, browser, passkey } = await setUp(t);
  await add(browser, passkey);
  const responses = { ...invalidResponses(server), "signed by another key": { key: newKey() } };
  for (const [name, changes] of Object.entries(responses)) {
    assert.match((await signIn(server, passkey, changes)).text, NOT_ACCEPTED, name);
  }
  assert.equal((await signIn(server, passkey)).url.pathname, "/account");
});

test("a copy of a passkey whose counter has fallen behind is refused", async (t) => {
  const { server, browser, passkey } = await setUp(t);
  await add(browser, passkey, { count: 1 });
  const landings = [];
  for (const count of [5, 5, 4, 6]) {
    landings.push((await signIn(server, passkey, { count })).url.pathname);
  }
  assert.deepEqual(landings, ["/account", "/login", "/login", "/account"]);
});

test("a later session can't finish adding a passkey", async (t) => {
  const { browser, passkey } = await setUp(t);
  const finish = await beginAdding(browser, passkey);
  await browser.submit(await browser.request("/account"), {}, "/logout");
  await browser.signIn(OWNER);
  assert.match((await finish()).text, /This step has expired/);
});

test("a passkey stays with the account that added it first", async (t) => {
  const { server, browser, passkey } = await setUp(t);
  await add(browser, passkey);
  assert.match((await add(await browserOf(server, OTHER), passkey)).text, /already in use/);
  assert.match((await signIn(server, passkey)).text, /Your account[^]*owner@example\.com/);
});

test("an account has 20 passkeys at most", async (t) => {
  const { server, browser, passkey } = await setUp(t);
  for (let n = 0; n < 20; n++) assert.equal((await add(browser, newPasskey(server))).status, 200);
  assert.match((await add(browser, passkey)).text, /can have 20 passkeys/);
});

test("a passkey can't sign in to a disabled account", async (t) => {
  const { server, browser, passkey } = await setUp(t);
  await add(browser, passkey);
  await server.admin("users", "disable", OWNER);
  assert.match((await signIn(server, passkey)).text, /account is disabled/);
});

test("a passkey that is the only sign-in method can't be removed, and no provider claims the account", async (t) => {
  const rogue = await startRogueOidc(t, { claims: { email: OWNER } });
  const server = await startServer(t, { config: rogue.config });
  const browser = formBrowser(server);
  const account = await browser.request("/auth/start/rogue");
  await add(browser, newPasskey(server));
  const { text } = await browser.submit(account, { id: "rogue" }, "/account/disconnect");

  const [, id] = text.match(/passkey\/remove"[^]*?name="id" value="([^"]+)"/);
  const refused = await browser.submit(account, { id }, "/account/passkey/remove");
  assert.match(refused.text, /last way to sign in/);
  const claimed = await formBrowser(server).request("/auth/start/rogue");
  assert.match(claimed.text, /already has an account/);
});
