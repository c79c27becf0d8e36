// Backends that verify access tokens by 0.1's rules go on accepting them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { createLocalJWKSet, jwtVerify } from "jose";
import { OWNER, startIssuer } from "../support/device-grant.mjs";
import { startServer } from "../support/doorbell.mjs";
import { newMasterKey } from "../support/nodes.mjs";
import { createDatabase } from "../support/postgres.mjs";
import { accountWithToken, callApi } from "../support/service.mjs";
import { until } from "../support/wait.mjs";
import { CURRENT, RELEASED, testBoth } from "./support/versions.mjs";

const publishedKeys = async (server) =>
  (await (await fetch(`${server.url}/.well-known/jwks.json`)).json()).keys;

const jwtFor = async (server, token) =>
  (await callApi(server, token, "POST", "/v1/jwt")).body.access_token;

/** As 0.1's manual tells a backend to. Gives the claims, and the `kid`. */
async function verify(server, jwt, algorithm = "ES256", issuer = server.url) {
  const keys = createLocalJWKSet({ keys: await publishedKeys(server) });
  const rules = { issuer, audience: issuer, typ: "at+jwt", algorithms: [algorithm] };
  const { payload, protectedHeader } = await jwtVerify(jwt, keys, rules);
  return { ...payload, kid: protectedHeader.kid };
}

/** Rotates, and waits until this node publishes a key that it didn't. */
async function rotate(server, ...flags) {
  const before = await publishedKeys(server);
  await server.admin("keys", "rotate", ...flags);
  const isNew = ({ kid }) => !before.some((key) => key.kid === kid);
  const after = await until("a new key", () =>
    publishedKeys(server).then((keys) => keys.some(isNew) && keys),
  );
  return { before, after, added: after.filter(isNew) };
}

const algorithmsOf = (keys) => new Set(keys.map(({ alg }) => alg));

for (const [algorithm, config, when] of [
  ["ES256", "", "by default"],
  ["RS256", 'jwt.algorithm = "RS256"', "if the settings say so"],
]) {
  testBoth(`access tokens are ${algorithm} ${when}, with their claims`, async (t, binary) => {
    const { server, backend, grant, refresh } = await startIssuer(t, { binary, config });
    const apiToken = await server.admin("tokens", "create", OWNER);
    const { user } = await backend.check({ token: apiToken });
    await backend.call("PUT", `/v1/users/${user.id}/plan`, { plan: "pro" });
    const tokens = await grant();
    for (const [client, token] of [
      ["cli", tokens.access_token],
      ["cli", (await refresh(tokens)).access_token],
      ["doorbell", await jwtFor(server, apiToken)],
    ]) {
      const claims = await verify(server, token, algorithm);
      const { aud, sub, sid, client_id, email, plan, features, iat, exp, jti } = claims;
      const { session_id } = await backend.check({ token });
      assert.deepEqual([aud, sub, sid, client_id], [server.url, user.id, session_id, client]);
      assert.deepEqual([email, plan, features], [OWNER, "pro", ["premium"]]);
      assert.deepEqual([exp - iat, typeof jti], [600, "string"]);
    }
  });
}

testBoth("rotation renews every kind of key, and keeps tokens valid", async (t, binary) => {
  const server = await startServer(t, { binary });
  const token = await accountWithToken(server);
  const earlier = await jwtFor(server, token);
  const { before, added } = await rotate(server);
  assert.deepEqual(algorithmsOf(added), algorithmsOf(before));

  const { kid } = await verify(server, await jwtFor(server, token));
  assert.notEqual(kid, (await verify(server, earlier)).kid);
  assert.ok(
    before.some((key) => key.kid === kid),
    "a backend that caches the keys lacks the one that now signs",
  );
});

testBoth("rotation after a leak leaves no earlier key published", async (t, binary) => {
  const server = await startServer(t, { binary });
  const token = await accountWithToken(server);
  const earlier = await jwtFor(server, token);
  const { after, added } = await rotate(server, "--compromised");
  assert.deepEqual(after, added);
  await assert.rejects(verify(server, earlier), { code: "ERR_JWKS_NO_MATCHING_KEY" });
  await verify(server, await jwtFor(server, token));
});

test("after an upgrade, the key that signed access tokens goes on signing them", async (t) => {
  const server = await startServer(t, { binary: RELEASED.binary });
  const token = await accountWithToken(server);
  const earlier = await jwtFor(server, token);
  await server.restart({ binary: CURRENT.binary });
  const { kid } = await verify(server, earlier);
  assert.equal((await verify(server, await jwtFor(server, token))).kid, kid);
});

test("a running 0.1 node takes up no key that isn't for access tokens", async (t) => {
  const shared = {
    postgres: await createDatabase(t),
    env: { DOORBELL_MASTER_KEY: newMasterKey() },
  };
  const old = await startServer(t, { ...shared, binary: RELEASED.binary });
  const token = await accountWithToken(old);
  const upgraded = await startServer(t, { ...shared, binary: CURRENT.binary });
  // This makes keys of every kind, and has each node read them again.
  await rotate(upgraded);
  const { kid } = await verify(upgraded, await jwtFor(upgraded, token));

  await until("the 0.1 node to sign with the new key, or to stop serving", async () => {
    const { status, body } = await callApi(old, token, "POST", "/v1/jwt");
    if (status === 503) return true;
    const signed = await verify(upgraded, body.access_token, "ES256", old.url);
    return signed.kid === kid;
  });
  // Once it has stopped serving, there may be no list at all.
  const strangers = (await publishedKeys(old))?.filter(({ alg }) => alg !== "ES256");
  assert.deepEqual(strangers ?? [], []);
});
