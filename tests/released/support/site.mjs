// A 0.1 server with every outside service, and the steps that people take on it.
import assert from "node:assert/strict";
import { startServer } from "../../support/doorbell.mjs";
import { formBrowser } from "../../support/forms.mjs";
import { startGithub } from "../../support/github.mjs";
import { startRogueOidc } from "../../support/oidc.mjs";
import { RELEASED_BINARY } from "../../support/released.mjs";
import { adminJson, callApi, service, startLogin } from "../../support/service.mjs";
import { startSmtp } from "../../support/smtp.mjs";
import { sql } from "../../support/sql.mjs";
import { stillClock } from "../../support/still-clock.mjs";
import { startStripe } from "../../support/stripe.mjs";
import { until } from "../../support/wait.mjs";

const SETTINGS = `
[keys]
rotate_every = "365d"
[rate_limits]
exempt = ["127.0.0.0/8"]
[anonymous]
fingerprints_per_address = 2
[plans.anonymous]
credits = 20
[plans.free]
credits = 50
[plans.pro]
credits = 100
features = ["premium"]
stripe_price = "price_pro"
overage = { limit = 50, stripe_price = "price_overage", meter_event = "credits" }
[plans.team]
credits = 1000
stripe_price = "price_team"
`;

export async function openSite(t, { postgres }) {
  const clock = await stillClock(t, "2027-01-10T09:00:00Z");
  const [smtp, stripe] = [await startSmtp(t), await startStripe(t)];
  const [github, oidc] = [await startGithub(t), await startRogueOidc(t, { id: "oidc" })];
  const mail = `[mail]\nsmtp_url = "${smtp.url}"\nfrom = "login@example.com"\n`;
  const settings = ({ reportEvery = "1s", browserProof = false } = {}) =>
    `${SETTINGS}${mail}${github.config}${oidc.config}${stripe.config}` +
    `report_every = "${reportEvery}"\n[login]\nbrowser_proof = ${browserProof}\n`;
  const options = { binary: RELEASED_BINARY, config: settings(), env: clock.env, postgres };
  const server = await startServer(t, options);
  github.register(server.url);

  /** Gives the fields of the reply, and its `status`. */
  async function call(bearer, method, path, body) {
    const reply = await callApi(server, bearer, method, path, body);
    return { ...reply.body, status: reply.status };
  }

  /** Makes an account with a password, and gives its browser. */
  async function signUp(email) {
    const browser = formBrowser(server);
    await browser.signUp(email, smtp);
    return browser;
  }

  const collect = ({ fingerprint_id, fingerprint_hash }, proof) =>
    call("", "POST", "/v1/logins/wait", { fingerprint_id, fingerprint_hash, proof });

  return {
    clock,
    server,
    settings,
    smtp,
    stripe,
    github,
    oidc,
    backend: await service(server),
    call,
    signUp,
    collect,
    me: (token) => call(token, "GET", "/v1/me"),
    profile: (email) => adminJson(server, "users", "show", email),
    apiToken: (email, ...flags) => server.admin("tokens", "create", email, ...flags),
    /** Signs a terminal in, and gives its token. */
    async logIn(browser, fields) {
      const { body: login } = await startLogin(server, fields);
      await browser.approve(login.login_url);
      return (await collect(login)).user.auth_token;
    },
    /** A request of the device grant. Gives the fields of the reply, and its `status`. */
    async oauth(endpoint, form) {
      const body = new URLSearchParams({ client_id: "cli", ...form });
      const response = await fetch(`${server.url}/oauth/${endpoint}`, { method: "POST", body });
      return { ...(await response.json()), status: response.status };
    },
    /** Waits until 0.1 has no job like this. It reads 0.1's tables, so it is not for later. */
    untilNoJob: (condition) =>
      until(`0.1 to have no job where ${condition}`, async () => {
        return (await sql(server, `SELECT id FROM jobs WHERE ${condition}`)) === "";
      }),
  };
}

/** Fails unless the browser's last step led to this path. Gives the page. */
export function assertAt(page, path) {
  assert.equal(`${page.status} ${page.url.pathname}`, `200 ${path}`, page.text);
  return page;
}

export function assertSignedIn(page, email) {
  assert.ok(assertAt(page, "/account").text.includes(email), page.text);
}

/** The codes, key or token that a page shows. */
export const valuesOn = (page) =>
  [...page.text.matchAll(/<li><code[^>]*>([^<]+)/g)].map(([, value]) => value);

/** Like `deepEqual`, except that objects may have gained fields. */
export function assertHas(actual, expected) {
  assert.deepEqual(withoutAdditions(actual, expected), expected);
}

function withoutAdditions(actual, expected) {
  if (!(actual instanceof Object && expected instanceof Object)) return actual;
  if (Array.isArray(actual)) return actual.map((item, n) => withoutAdditions(item, expected[n]));
  const kept = Object.keys(expected).filter((key) => key in actual);
  return Object.fromEntries(kept.map((key) => [key, withoutAdditions(actual[key], expected[key])]));
}
