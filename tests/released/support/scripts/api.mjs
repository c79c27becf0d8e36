// A call of every route in 0.1's description, with its usual refusals.
import assert from "node:assert/strict";
import Stripe from "stripe";
import { startServer } from "../../../support/doorbell.mjs";
import { browserOf, OWNER } from "../../../support/person.mjs";
import { startStripe } from "../../../support/stripe.mjs";

// On `slow`, the second check runs into the plan's rate.
const PLANS = `
[plans.anonymous]
credits = 750
[plans.pro]
credits = 10000
features = ["premium"]
stripe_price = "price_pro"
[plans.slow]
credits = 10
requests_per_minute = 1
`;
const HEADERS = /^(content-type|cache-control|pragma|www-authenticate|retry-after|x-.*)$/;
const VARYING = ["detail", "retry_after", "retry-after", "x-request-id"];
const DEVICE_GRANT = "urn:ietf:params:oauth:grant-type:device_code";

export async function apiScript(t, binary) {
  const transcript = [];
  const stripe = await startStripe(t);
  const server = await startServer(t, { binary, config: PLANS + stripe.config });

  /** `request` is like "GET /v1/me", and must get `status`. Gives the body. */
  async function call(status, request, { bearer, json, form, headers, ...rules } = {}) {
    const [method, path] = request.split(" ");
    const response = await fetch(server.url + path, {
      method,
      headers: {
        ...(bearer && { authorization: `Bearer ${bearer}` }),
        ...(json && { "content-type": "application/json" }),
        ...headers,
      },
      body: form ? new URLSearchParams(form) : JSON.stringify(json),
    });
    const text = await response.text();
    const asked = `${request} ${JSON.stringify(json ?? form) ?? ""}`;
    assert.equal(response.status, status, `${asked} got ${text}`);
    const answer = {
      body: /json/.test(response.headers.get("content-type")) ? JSON.parse(text) : text,
      headers: Object.fromEntries([...response.headers].filter(([name]) => HEADERS.test(name))),
    };
    const loose = [...VARYING, ...(rules.loose ?? [])];
    transcript.push({ asked, request, status, answer, rules: { ...rules, loose } });
    return answer.body;
  }

  const browser = await browserOf(server, OWNER);
  const key = await server.admin("service-keys", "create", "backend");
  const token = await server.admin("tokens", "create", OWNER);
  const backend = (status, request, json) => call(status, request, { bearer: key, json });
  const { user } = await call(200, "GET /v1/me", { bearer: token });
  const scene = { call, backend, browser, key, token, user, stripe };
  for (const act of [charges, anonymous, forwardAuth, users, terminals, oauth, operation]) {
    await act(scene);
  }
  return transcript;
}

async function charges({ call, backend, token, user }) {
  const post = (route, fields, status = 200) =>
    backend(status, `POST /v1/${route}`, { token, ...fields });
  await post("check");
  await post("check", { feature: "premium" });
  await post("check", { token: "dbst_wrong" });
  await post("check", { cost: 1501 });
  await post("check", { costs: 1 }, 400);
  await post("check", { cost: -1 }, 400);
  await call(401, "POST /v1/check", { bearer: token, json: { token } });
  await backend(405, "GET /v1/check");
  await backend(404, "GET /v1/no-such-route");

  // No cost, a cost of 0, and more than the charge each give back all of it, once.
  for (const cost of [undefined, 0, 501]) {
    const idempotency_key = `refunded with ${cost}`;
    await post("check", { cost: 500, idempotency_key });
    await post("check", { cost: 500, idempotency_key });
    await post("check", { cost: 499, idempotency_key }, 409);
    await post("refund", { cost, idempotency_key });
    await post("refund", { cost, idempotency_key });
  }
  await post("refund", { idempotency_key: "never charged" }, 404);

  const named = { token: undefined, user_id: user.id, idempotency_key: "overrun" };
  await post("usage", {}, 400);
  await post("usage", { cost: 100 });
  await post("usage", { ...named, cost: 2000 });
  await post("check");
  await post("refund", named);
}

async function anonymous({ backend }) {
  const from = (fingerprint_id, cost) =>
    backend(200, "POST /v1/check", { fingerprint_id, address: "192.0.2.1", cost });
  await from("first", 751);
  // An address gets three fingerprints' worth.
  for (const fingerprint of ["first", "second", "third", "fourth"]) await from(fingerprint, 750);
  await backend(400, "POST /v1/check", { fingerprint_id: "first" });
}

async function forwardAuth({ call, token }) {
  const ask = (status, request) => call(status, request, { bearer: token });
  await ask(200, "GET /v1/auth");
  await ask(200, "GET /v1/auth?cost=&feature=&idempotency_key=");
  await ask(200, "GET /v1/auth?cost=7&idempotency_key=proxied");
  await ask(200, "POST /v1/auth?cost=7&idempotency_key=proxied");
  await ask(403, "GET /v1/auth?feature=premium");
  await ask(429, "GET /v1/auth?cost=5000");
  await ask(403, "GET /v1/auth?cost=5000&proxy=nginx");
  await ask(400, "GET /v1/auth?cost=many");
  await call(401, "GET /v1/auth");
}

async function users({ backend, token, user }) {
  const account = `/v1/users/${user.id}`;
  await backend(200, `GET ${account}`);
  await backend(404, "GET /v1/users/nobody");
  await backend(200, `POST ${account}/grants`, { credits: 250 });
  await backend(400, `POST ${account}/grants`, { credits: 0 });
  await backend(400, `PUT ${account}/plan`, { plan: "no-such-plan" });
  await backend(400, `PUT ${account}/plan`, {});
  for (const plan of ["pro", "slow", null]) {
    await backend(200, `PUT ${account}/plan`, { plan });
    await backend(200, "POST /v1/check", { token });
    await backend(200, "POST /v1/check", { token });
  }
}

async function terminals({ call, browser, token }) {
  const loose = ["fingerprint_hash"];
  const wait = (json) => call(200, "POST /v1/logins/wait", { json, loose });
  async function logIn(decide) {
    const json = { fingerprint_id: "pc", device: { name: "PC", os: "Linux", client: "acme" } };
    const { login_url, fingerprint_hash } = await call(200, "POST /v1/logins", { json, loose });
    await decide(login_url);
    return { bearer: (await wait({ ...json, fingerprint_hash })).user?.auth_token };
  }
  await call(400, "POST /v1/logins", { json: {} });
  await wait({ fingerprint_id: "pc", fingerprint_hash: "wrong" });
  await logIn(browser.deny);

  const [kept, lost] = [await logIn(browser.approve), await logIn(browser.approve)];
  await call(200, "POST /v1/jwt", kept);
  await call(403, "GET /v1/sessions", { bearer: token });
  const { sessions } = await call(200, "GET /v1/sessions", lost);
  await call(204, `DELETE /v1/sessions/${sessions.find(({ current }) => current).id}`, kept);
  await call(401, "GET /v1/me", lost);
  await call(404, "DELETE /v1/sessions/no-such-session", kept);
  await call(204, "DELETE /v1/sessions/current", await logIn(browser.approve));
  await call(204, "DELETE /v1/sessions?keep=current", kept);
  await call(200, "GET /v1/sessions", kept);
  await call(204, "DELETE /v1/sessions", kept);
  await call(401, "GET /v1/sessions", kept);
  await browser.signIn(OWNER);
}

async function oauth({ call, browser, key }) {
  const loose = ["device_code", "iat", "exp"];
  const post = (status, endpoint, form, bearer) =>
    call(status, `POST /oauth/${endpoint}`, { form: { client_id: "cli", ...form }, bearer, loose });
  const start = () => post(200, "device_authorization", { device_name: "TV" });
  const poll = (status, { device_code }) =>
    post(status, "token", { grant_type: DEVICE_GRANT, device_code });

  await post(400, "device_authorization", { client_id: "stranger" });
  await post(400, "token", { grant_type: "password" });
  const [denied, approved] = [await start(), await start()];
  await poll(400, denied);
  await browser.deny(denied.verification_uri_complete);
  await poll(400, denied);
  await browser.approve(approved.verification_uri_complete);
  const { access_token, refresh_token } = await poll(200, approved);
  await post(401, "introspect", { token: access_token });
  for (const token of [access_token, refresh_token]) await post(200, "introspect", { token }, key);

  const refresh = { grant_type: "refresh_token", refresh_token };
  await post(200, "token", refresh);
  await post(200, "revoke", { token: access_token });
  await post(200, "introspect", { token: access_token }, key);
  await post(400, "token", refresh);
  await poll(400, approved);
}

async function operation({ call, key, stripe }) {
  for (const probe of ["healthz", "readyz"]) await call(200, `GET /${probe}`);
  await call(401, "GET /metrics");
  await call(200, "GET /metrics", { bearer: key, loose: ["body"] });
  await call(200, "GET /.well-known/jwks.json", { loose: ["kid", "x", "y"], growing: ["keys"] });
  const endpoints = ["token", "revocation", "introspection"];
  await call(200, "GET /.well-known/oauth-authorization-server", {
    // Its one value, "none", only stood in for a list that may not be empty.
    loose: ["response_types_supported"],
    growing: [
      "grant_types_supported",
      ...endpoints.map((endpoint) => `${endpoint}_endpoint_auth_methods_supported`),
    ],
  });

  const json = { id: "evt_1", object: "event", type: "product.created", data: { object: {} } };
  for (const [status, secret] of [
    [200, stripe.webhookSecret],
    [400, "whsec_wrong"],
  ]) {
    const payload = JSON.stringify(json);
    const signature = Stripe.webhooks.generateTestHeaderString({ payload, secret });
    await call(status, "POST /webhooks/stripe", {
      json,
      headers: { "stripe-signature": signature },
    });
  }
}
