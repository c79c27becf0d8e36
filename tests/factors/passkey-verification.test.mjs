// WebAuthn responses that no browser would send, from a software authenticator.
import assert from "node:assert/strict";
import { createHash, randomBytes, sign } from "node:crypto";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { newPrivateKey } from "../support/keys.mjs";
import { startRogueOidc } from "../support/oidc.mjs";
import { browserOf, OTHER, OWNER } from "../support/person.mjs";

const [PRESENT, VERIFIED, HAS_KEY] = [0x01, 0x04, 0x40];
const NOT_ACCEPTED = /passkey was not accepted/;

const sha256 = (data) => createHash("sha256").update(data).digest();
const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const hex = (text) => Buffer.from(text, "hex");
const cborText = (text) => bytes([0x60 + text.length], text);
const cborBytes = (data) => bytes([0x58, data.length], data);
const newKey = () => newPrivateKey("ec", { namedCurve: "P-256" });

/** Each method responds correctly to a challenge, except for what `changes` overrides. */
function newPasskey(server) {
  const [id, key] = [randomBytes(16), newKey()];
  const defaults = {
    key,
    origin: server.url,
    host: "localhost",
    flags: PRESENT | VERIFIED,
    count: 0,
  };
  const clientData = (type, { challenge, origin }) => JSON.stringify({ type, challenge, origin });
  const authData = ({ host, flags, count }) => bytes(sha256(host), [flags, 0, 0, 0, count]);
  function credential(fields) {
    const encode = (value) => Buffer.from(value).toString("base64url");
    const response = Object.fromEntries(Object.entries(fields).map(([k, v]) => [k, encode(v)]));
    return JSON.stringify({ id: encode(id), rawId: encode(id), type: "public-key", response });
  }

  return {
    create(changes) {
      const fields = { ...defaults, ...changes };
      const jwk = key.export({ format: "jwk" });
      const [x, y] = [jwk.x, jwk.y].map((part) => cborBytes(Buffer.from(part, "base64url")));
      // COSE: an ES256 key on P-256.
      const publicKey = bytes(hex("a5010203262001"), [0x21], x, [0x22], y);
      const head = authData({ ...fields, flags: fields.flags | HAS_KEY });
      const attestationObject = bytes(
        [0xa3],
        ...[cborText("fmt"), cborText("none")],
        ...[cborText("attStmt"), [0xa0]],
        cborText("authData"),
        cborBytes(bytes(head, Buffer.alloc(16), [0, id.length], id, publicKey)),
      );
      return credential({
        attestationObject,
        clientDataJSON: clientData("webauthn.create", fields),
      });
    },
    get(changes) {
      const fields = { ...defaults, ...changes };
      const [authenticatorData, clientDataJSON] = [
        authData(fields),
        clientData("webauthn.get", fields),
      ];
      const signature = sign(
        "sha256",
        bytes(authenticatorData, sha256(clientDataJSON)),
        fields.key,
      );
      return credential({ authenticatorData, clientDataJSON, signature });
    },
  };
}

/** Gets a challenge as the page's script does, and gives the function that posts the response. */
async function challenged(browser, path, challengePath, respond) {
  const page = await browser.request(path);
  const { challenge, options } = JSON.parse((await browser.submit(page, {}, challengePath)).text);
  return (changes) => {
    const credential = respond({ challenge: options.challenge, ...changes });
    return browser.submit(page, { challenge, credential });
  };
}

const beginAdding = (browser, passkey) =>
  challenged(browser, "/account/passkey", "/account/passkey/challenge", passkey.create);
const add = async (browser, passkey, changes) => (await beginAdding(browser, passkey))(changes);
const signIn = async (server, passkey, changes) =>
  (await challenged(formBrowser(server), "/login", "/passkey", passkey.get))(changes);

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
