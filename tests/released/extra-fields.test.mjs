// Callers may send fields that doorbell doesn't know, wherever 0.1 took them.
import assert from "node:assert/strict";
import { OWNER, startIssuer } from "../support/device-grant.mjs";
import { startServer } from "../support/doorbell.mjs";
import { browserOf } from "../support/person.mjs";
import { accountWithToken, callApi, service, startLogin } from "../support/service.mjs";
import { openSocket } from "../support/socket.mjs";
import { testBoth } from "./support/versions.mjs";

/** Like no name of doorbell's. A near miss of one, such as `costs`, may be refused. */
const UNRELATED = { order_id: "A-1041", source: "shop", reason: "goodwill", x: "1" };
const OF_EVERY_TYPE = { metadata: { crm: [7] }, tags: ["a"], attempt: 2, sandbox: true, by: null };
const EXTRAS = { ...UNRELATED, ...OF_EVERY_TYPE };

async function withAccount(t, binary) {
  const server = await startServer(t, { binary });
  const [token, backend] = [await accountWithToken(server), await service(server)];
  const { user } = await backend.check({ token });
  return { server, token, backend, account: `/v1/users/${user.id}` };
}

testBoth("a grant and a change of plan take unrelated fields", async (t, binary) => {
  const { backend, account } = await withAccount(t, binary);
  const granted = await backend.call("POST", `${account}/grants`, { ...EXTRAS, credits: 25 });
  assert.equal(granted.limit, 1525);
  const changed = await backend.call("PUT", `${account}/plan`, { ...EXTRAS, plan: "pro" });
  assert.deepEqual([changed.plan, changed.limit], ["pro", 10_025]);
});

testBoth("forward auth takes unrelated parameters, and charges as asked", async (t, binary) => {
  const { server, token, backend } = await withAccount(t, binary);
  // A proxy may pass on the whole query of the request that it guards.
  const query = `${new URLSearchParams(UNRELATED)}&cost=5&page=1&page=2&_=1700000000&verbose`;
  const { status, headers } = await callApi(server, token, "GET", `/v1/auth?${query}`);
  assert.deepEqual([status, headers.get("x-doorbell-email")], [200, OWNER]);
  assert.equal((await backend.check({ token })).usage, 5);
});

testBoth("the login routes ignore every extra field, even a near miss", async (t, binary) => {
  const server = await startServer(t, { binary });
  const browser = await browserOf(server, OWNER);
  const extras = { ...EXTRAS, fingerprintId: "other", acceptsProof: 7, devices: [], proofs: "x" };
  const device = { ...EXTRAS, name: "Laptop", names: "Other" };
  const { status, body: login } = await startLogin(server, { ...extras, device });
  assert.deepEqual([status, login.fingerprint_id], [200, "laptop"]);

  await browser.approve(login.login_url);
  // The whole reply goes back, as a simple client would send it.
  const claim = { ...extras, ...login, fingerprintHash: "wrong" };
  const { body } = await callApi(server, "", "POST", "/v1/logins/wait?x=1", claim);
  assert.equal(body.user?.email, OWNER, JSON.stringify(body));
});

testBoth("the socket ignores every extra field, even a near miss", async (t, binary) => {
  const server = await startServer(t, { binary });
  const browser = await browserOf(server, OWNER);
  const socket = await openSocket(t, server);
  const extras = { ...EXTRAS, fingerprint_id: "other", auth_token: "wrong", accepts_proof: 7 };
  const send = (type, fields) => socket.send({ type, ...extras, fingerprintId: "pc", ...fields });

  socket.sendRaw(JSON.stringify({ type: "ping", txid: 900, txId: 1, ...EXTRAS }));
  const { txid, success } = await socket.ack();
  assert.deepEqual([txid, success], [900, true]);

  await send("login", { device: { ...EXTRAS, name: "Laptop", names: "Other" } });
  const { loginUrl, fingerprintHash } = await socket.action("login-code-response");
  await send("login-status-request", { fingerprintHash, fingerprint_hash: "wrong" });
  await browser.approve(loginUrl);
  const { authToken, fingerprintId } = (await socket.action("auth-result")).user;
  assert.equal(fingerprintId, "pc");
  for (const type of ["init", "usage"]) {
    await send(type, { authToken });
    assert.equal((await socket.action(`${type}-response`)).plan, "free");
  }
  await send("clear-auth-token", { authToken });
  assert.equal((await callApi(server, authToken, "GET", "/v1/me")).status, 401);

  await socket.ping();
  const isRefusal = (frame) => frame.success === false || frame.data?.type === "action-error";
  assert.deepEqual(socket.frames.filter(isRefusal), []);
});

testBoth("the OAuth routes ignore every extra parameter, even a near miss", async (t, binary) => {
  const { backend, browser, post, poll, refresh } = await startIssuer(t, { binary });
  const misses = { clientId: "x", deviceName: "x", deviceCode: "x", grant_types: "x", tokens: "x" };
  const extras = { ...UNRELATED, ...misses, token_type_hint: "no_such_type" };
  const succeeds = async (reply) => {
    const { status, ...fields } = await reply;
    assert.equal(status, 200, JSON.stringify(fields));
    return fields;
  };

  const login = await succeeds(post("device_authorization", extras));
  await browser.approve(login.verification_uri_complete);
  const tokens = await succeeds(poll(login, extras));
  const { access_token: token } = await succeeds(refresh(tokens, extras));
  const describe = () =>
    succeeds(post("introspect", { ...extras, token, client_secret: backend.key }));
  assert.equal((await describe()).active, true);
  await succeeds(post("revoke", { ...extras, token }));
  assert.equal((await describe()).active, false);
});
