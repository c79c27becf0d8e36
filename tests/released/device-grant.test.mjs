// What OAuth libraries send with the device grant, and 0.1 ignored, changes nothing.
import assert from "node:assert/strict";
import { decodeJwt } from "jose";
import { startIssuer } from "../support/device-grant.mjs";
import { callApi } from "../support/service.mjs";
import { testBoth } from "./support/versions.mjs";

const AUDIENCE = "https://api.acme.example";
const basic = (pair) => ({ authorization: `Basic ${btoa(pair)}` });

const IGNORED = {
  "an OpenID scope": { form: { scope: "openid profile email offline_access" } },
  "an unknown scope": { form: { scope: "repo:write" } },
  "an unlisted resource": { form: { resource: "https://other.example/mcp" } },
  "a resource that is no URL": { form: { resource: "the api" } },
  "an audience": { form: { audience: "https://other.example" } },
  "a secret in the form": { form: { client_secret: "made up" } },
  "a secret in a header": { headers: basic("cli:made-up") },
  "a secret and the client's id in a header": { form: { client_id: "" }, headers: basic("cli:x") },
};

/** Signs in, refreshes and signs out, with these in every request. Gives both sets of tokens. */
async function liveThrough({ server, browser, backend }, { form, headers }) {
  async function post(endpoint, fields) {
    const body = new URLSearchParams({ client_id: "cli", ...form, ...fields });
    const reply = await fetch(`${server.url}/oauth/${endpoint}`, { method: "POST", headers, body });
    const text = await reply.text();
    assert.equal(reply.status, 200, text);
    return text && JSON.parse(text);
  }
  const { device_code, verification_uri_complete } = await post("device_authorization");
  await browser.approve(verification_uri_complete);
  const grant_type = "urn:ietf:params:oauth:grant-type:device_code";
  const first = await post("token", { grant_type, device_code });
  const { refresh_token } = first;
  const second = await post("token", { grant_type: "refresh_token", refresh_token });

  // No scope or resource narrows what the token may do.
  const token = second.access_token;
  assert.equal((await backend.check({ token, cost: 1 })).allowed, true);
  assert.equal((await callApi(server, token, "GET", "/v1/me")).status, 200);
  await post("revoke", { token: second.refresh_token });
  assert.equal((await backend.check({ token })).active, false);
  return [first, second];
}

/** All of a reply and its JWT but what differs from one login to the next. */
function outline({ access_token, ...reply }) {
  const claims = { ...decodeJwt(access_token), iat: 0, exp: 0, jti: "", sid: "" };
  return { ...reply, refresh_token: "", claims };
}

testBoth("the device grant ignores scopes, resources and secrets", async (t, binary) => {
  const issuer = await startIssuer(t, { binary, config: `jwt.audience = "${AUDIENCE}"` });
  const plain = (await liveThrough(issuer, {})).map(outline);
  assert.deepEqual(
    plain.map(({ claims }) => claims.aud),
    [AUDIENCE, AUDIENCE],
  );
  for (const [what, sent] of Object.entries(IGNORED)) {
    await t.test(`${what} gives the same tokens as none`, async () => {
      assert.deepEqual((await liveThrough(issuer, sent)).map(outline), plain);
    });
  }
});

testBoth("with no audience set, it is the server whatever the resource", async (t, binary) => {
  const issuer = await startIssuer(t, { binary });
  for (const tokens of await liveThrough(issuer, IGNORED["an unlisted resource"])) {
    assert.equal(decodeJwt(tokens.access_token).aud, issuer.server.url);
  }
});
