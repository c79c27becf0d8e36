// Sees that a running server acts on the values in every-setting.mjs.
import assert from "node:assert/strict";
import { decodeJwt, decodeProtectedHeader } from "jose";
import { formBrowser } from "../../support/forms.mjs";
import { OWNER, report } from "../../support/person.mjs";
import { callApi } from "../../support/service.mjs";
import { until } from "../../support/wait.mjs";
import { LOGO } from "./every-setting.mjs";
import { operatorShell } from "./launch.mjs";

const EXEMPT = { "x-forwarded-for": "192.0.2.7" };
const daysBetween = (from, to) => Math.round((Date.parse(to) - Date.parse(from)) / 86_400_000);

/** `site` is what `everySetting` gave, and `serving` the `Child` that runs `serve`. */
export async function assertAtWork(t, binary, site, serving) {
  // The database and the master key are the ones that were given, since these open it.
  const { database_url, master_key } = site.settings;
  const env = { DOORBELL_DATABASE_URL: database_url, DOORBELL_MASTER_KEY: master_key };
  const shell = await operatorShell(t, binary, env);
  const admin = (line) => report(shell, ["admin", ...line.split(" ")]);
  const { key } = await admin("service-keys create backend");
  const check = async (fields) => (await callApi(site, key, "POST", "/v1/check", fields)).body;

  const scene = { site, admin, check, browser: formBrowser(site, EXEMPT) };
  for (const step of [signingUp, providers, deviceGrant, limits, buying]) await step(scene);
  assert.match(serving.stderr, /^\{.*"level":"DEBUG"/m);
}

async function signingUp({ site, browser }) {
  const login = await browser.request("/login");
  assert.match(login.text, /Acme Tools[^]*Acme ID/);
  assert.equal((await browser.request("/assets/logo")).text, LOGO);

  const fields = { email: "someone@elsewhere.example", password: "copper lantern under rain" };
  assert.equal((await browser.fill("/signup", fields)).status, 403);
  await browser.signUp(OWNER, site.smtp);
  const [{ from }] = await site.smtp.mail.all();
  assert.deepEqual(from, { name: "Acme", address: "login@acme.example" });
}

async function providers({ site, admin }) {
  site.github.emails[0].email = "grace@example.com";
  for (const [id, email] of [
    ["google", "ada@example.com"],
    ["github", "grace@example.com"],
  ]) {
    const browser = formBrowser(site, EXEMPT);
    await browser.fill(`/auth/start/${id}`, { account: "ada", decision: "allow" });
    assert.deepEqual((await admin(`users show ${email}`)).providers, [id]);
  }
}

async function deviceGrant(scene) {
  const { site, admin, browser } = scene;
  async function post(endpoint, fields) {
    const init = { method: "POST", body: new URLSearchParams({ client_id: "cli", ...fields }) };
    return JSON.parse((await browser.request(`/oauth/${endpoint}`, init)).text);
  }
  const { device_code, expires_in, verification_uri_complete } = await post("device_authorization");
  assert.equal(expires_in, 420);
  assert.match((await browser.request(verification_uri_complete)).text, /Acme CLI/);
  await browser.approve(verification_uri_complete);
  const grant_type = "urn:ietf:params:oauth:grant-type:device_code";
  scene.token = (await post("token", { grant_type, device_code })).access_token;

  const { iss, aud, iat, exp } = decodeJwt(scene.token);
  const { alg, kid } = decodeProtectedHeader(scene.token);
  assert.deepEqual([iss, aud, exp - iat, alg], [site.url, "acme-api", 180, "RS256"]);

  const [{ address, created_at, expires_at }] = (await admin(`sessions list ${OWNER}`)).sessions;
  assert.deepEqual([address, daysBetween(created_at, expires_at)], ["192.0.2.7", 40]);
  const { keys } = await admin("keys list");
  const [signing, next] = [
    keys.find((key) => key.kid === kid),
    keys.findLast((key) => key.state === "next"),
  ];
  assert.equal(daysBetween(signing.signs_from, next.signs_from), 12);
}

async function limits({ site, check }) {
  async function secondLogin(headers) {
    const init = { method: "POST", body: '{"fingerprint_id":"pc"}' };
    const start = () => formBrowser(site, headers).request("/v1/logins", init);
    return (await start(), await start()).status;
  }
  assert.deepEqual([await secondLogin(EXEMPT), await secondLogin({})], [200, 429]);

  const spend = (fingerprint_id) => check({ fingerprint_id, address: "192.0.2.1", cost: 11 });
  const [first, second] = [await spend("first"), await spend("second")];
  assert.deepEqual([first.allowed, first.limit, second.allowed], [true, 11, false]);
}

async function buying({ site, browser, check, token }) {
  const { stripe } = site;
  assert.equal((await check({ token })).limit, 22);
  await browser.fill("/account/upgrade", { plan: "pro" });
  assert.deepEqual(stripe.checkouts.at(-1).prices, ["price_pro", "price_overage"]);
  stripe.pay(stripe.checkouts.at(-1));
  for (const event of stripe.takeEvents()) assert.equal(await stripe.deliver(site, event), 200);
  await until("the plan", async () => (await check({ token })).plan === "pro");

  const { included, limit, features } = await check({ token, cost: 35 });
  assert.deepEqual([included, limit, features], [33, 77, ["fast"]]);
  const { event_name } = await until("a report of overage", () => stripe.meterEvents[0]);
  assert.equal(event_name, "credits");
}
