// What binds an authorization request to its provider, and how provider metadata is validated.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import * as jose from "jose";
import { appCode } from "../support/account.mjs";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { json, redirect, router, serve } from "../support/http.mjs";
import { browserOf, OTHER, OWNER } from "../support/person.mjs";
import { until } from "../support/wait.mjs";

const START = "/auth/start/first";
const EXPIRED = /This step has expired/;

/**
 * A server with two providers, `first` and `second`, which are one mock that signs anybody in.
 * Tests change its `routes`, `metadata`, `keys`, `signer` and `claims` before the first sign-in.
 */
async function setUp(t, { tenant = "", env } = {}) {
  const { publicKey, privateKey } = await jose.generateKeyPair("ES256");
  const routes = {
    [`GET ${tenant}/.well-known/openid-configuration`]: () => json(mock.metadata),
    "GET /keys": () => json({ keys: mock.keys }),
    "GET /authorize": ({ query }) => redirect(callbackFor(query)),
    async "POST /token"({ form }) {
      const claims = { iss: issuer, aud: "doorbell", nonce: form.get("code"), ...mock.claims };
      const token = new jose.SignJWT(claims).setProtectedHeader({ alg: mock.signer.alg });
      const id_token = await token.setExpirationTime("5m").sign(mock.signer.key);
      return json({ access_token: "unused", id_token });
    },
  };
  const mock = await serve(t, router(routes));
  const issuer = mock.url + tenant;
  Object.assign(mock, {
    routes,
    metadata: {
      issuer,
      authorization_endpoint: `${mock.url}/authorize`,
      token_endpoint: `${mock.url}/token`,
      jwks_uri: `${mock.url}/keys`,
    },
    keys: [await jose.exportJWK(publicKey)],
    signer: { alg: "ES256", key: privateKey },
    claims: { sub: "owner", email: OWNER, email_verified: true },
  });
  const settings = (id) => `
    [[providers]]
    id = "${id}"
    kind = "oidc"
    issuer = "${issuer}"
    client_id = "doorbell"
    client_secret = "secret"`;
  const server = await startServer(t, { config: settings("first") + settings("second"), env });
  return { mock, server, browser: formBrowser(server) };
}

/** The code is the nonce, so that the mock has nothing to remember. */
function callbackFor(query) {
  const params = new URLSearchParams({ state: query.get("state"), code: query.get("nonce") });
  return `${query.get("redirect_uri")}?${params}`;
}

/** Starts a sign-in without completing it, and gives the parameters sent to the provider. */
async function startAuthorization(mock, browser) {
  mock.routes["GET /authorize"] = ({ query }) => json([...query]);
  return new URLSearchParams(JSON.parse((await browser.request(START)).text));
}

/** Presses Connect, and gives the provider's page that it leads to. */
async function connect(browser, id = "first") {
  const { text } = await browser.submit(
    await browser.request("/account"),
    { id },
    "/account/connect",
  );
  return text.match(/content="0; url=([^"]+)"/)[1];
}

async function assertRefused(server, reason) {
  assert.equal((await formBrowser(server).request(START)).status, 502);
  await until(`${reason} in the log`, () => reason.test(server.log));
}

test("each authorization request has its own PKCE challenge, nonce and state", async (t) => {
  const { mock, browser } = await setUp(t);
  const requests = [
    await startAuthorization(mock, browser),
    await startAuthorization(mock, browser),
  ];
  const values = requests.flatMap((request) =>
    ["code_challenge", "nonce", "state"].map((name) => request.get(name)),
  );
  assert.equal(new Set(values).size, 6);
  assert.equal(requests[0].get("code_challenge_method"), "S256");
});

test("an authorization request can't be completed at another provider's callback", async (t) => {
  const { mock, browser } = await setUp(t);
  const callback = callbackFor(await startAuthorization(mock, browser));
  assert.match((await browser.request(callback.replace("/first", "/second"))).text, EXPIRED);
  assert.ok(!mock.requests.some(({ path }) => path === "/token"));
});

test("a later session can't finish connecting a provider", async (t) => {
  const { server } = await setUp(t);
  const browser = await browserOf(server, OWNER);
  const authorizationUrl = await connect(browser);
  await browser.submit(await browser.request("/account"), {}, "/logout");
  await browser.signUp(OTHER);
  assert.match((await browser.request(authorizationUrl)).text, EXPIRED);
  assert.match((await browser.request(await connect(browser))).text, /provider is connected/);
});

test("disconnecting a provider stops the sign-ins that it began, and no other account's", async (t) => {
  const { server, mock } = await setUp(t);
  const [owner, halfway] = [await browserOf(server, OWNER), formBrowser(server)];
  const account = await owner.request(await connect(owner));
  const setup = await owner.fill("/account/second-factor", {});
  const [, key] = setup.text.match(/<code[^>]*>([^<]+)/);
  await owner.submit(setup, { code: await appCode(key) });
  const factorPage = await halfway.request(START);
  assert.equal(factorPage.url.pathname, "/second-factor");
  Object.assign(mock.claims, { sub: "other", email: OTHER });
  await formBrowser(server).request(START);

  await owner.submit(account, { id: "first" }, "/account/disconnect");
  assert.match((await halfway.submit(factorPage, { code: await appCode(key, 1) })).text, EXPIRED);
  assert.equal((await formBrowser(server).request(START)).url.pathname, "/account");
});

test("a provider whose discovery document names another issuer is refused", async (t) => {
  const { server, mock } = await setUp(t);
  mock.claims.iss = mock.metadata.issuer = `${mock.url}/another`;
  await assertRefused(server, /not its `issuer` setting/);
});

test("no browser is sent to a sign-in page without HTTPS", async (t) => {
  const { server, mock } = await setUp(t);
  mock.metadata.authorization_endpoint = "http://provider.invalid/authorize";
  const { status, headers } = await fetch(server.url + START, { redirect: "manual" });
  assert.deepEqual([status, headers.get("location")], [502, null]);
});

test("a published key verifies nothing if it is symmetric, or meant for another use or algorithm", async (t) => {
  const { server, mock, browser } = await setUp(t);
  const [{ signer }, [key], secret] = [mock, mock.keys, randomBytes(32)];
  const symmetric = { kty: "oct", k: secret.toString("base64url") };
  for (const change of [
    { keys: [symmetric], signer: { alg: "HS256", key: secret } },
    { keys: [{ ...key, use: "enc" }], signer },
    { keys: [{ ...key, alg: "ES384" }], signer },
  ]) {
    Object.assign(mock, change);
    await assertRefused(server, /not signed by a key/);
  }
  mock.keys = [key];
  assert.equal((await browser.request(START)).url.pathname, "/account");
});

test("at a multi-tenant endpoint, only a real tenant id can fill the issuer template", async (t) => {
  const { server, mock } = await setUp(t, { tenant: "/common" });
  mock.metadata.issuer = `${mock.url}/{tenantid}`;
  mock.claims.tid = "common";
  await assertRefused(server, /another issuer/);
});

test("a malformed email address from a provider is treated as missing", async (t) => {
  const { server, mock } = await setUp(t);
  for (const email of [`Somebody <${OWNER}>`, "\uff4fwner@example.com"]) {
    mock.claims.email = email;
    assert.equal((await formBrowser(server).request(START)).url.pathname, "/email", email);
  }
});

test("a code and a client secret don't follow a redirect", async (t) => {
  const { server, mock } = await setUp(t);
  const elsewhere = await serve(t, () => json({}));
  mock.routes["POST /token"] = () => ({ ...redirect(elsewhere.url), status: 307 });
  await assertRefused(server, /answered 307/);
  assert.deepEqual(elsewhere.requests, []);
});

test("a request to a provider on loopback bypasses the HTTP proxy", async (t) => {
  const proxy = await serve(t, () => json({}));
  const { browser } = await setUp(t, { env: { HTTP_PROXY: proxy.url } });
  assert.equal((await browser.request(START)).url.pathname, "/account");
  assert.deepEqual(proxy.requests, []);
});

test("a provider's response is read only up to 4 MiB", async (t) => {
  const { server, mock } = await setUp(t);
  mock.metadata.padding = "a".repeat(4 << 20);
  await assertRefused(server, /reply is too large/);
});

test("a callback's error can neither forge a line of the log nor flood it", async (t) => {
  const { server, mock, browser } = await setUp(t);
  const error = new URLSearchParams({ error: `no\nforged ${"a".repeat(2000)}` });
  await browser.request(`${callbackFor(await startAuthorization(mock, browser))}&${error}`);
  await until("the error in the log", () => /forged.*\n/.test(server.log));
  assert.doesNotMatch(server.log, /^forged|a{1000}/m);
});

test("one network can add only 100 failed authorization requests to the audit trail", async (t) => {
  const { mock, browser } = await setUp(t);
  for (let n = 0; n <= 100; n++) {
    const callback = callbackFor(await startAuthorization(mock, browser));
    const { status } = await browser.request(`${callback}&error=access_denied`);
    assert.equal(status, n < 100 ? 403 : 429);
  }
});
