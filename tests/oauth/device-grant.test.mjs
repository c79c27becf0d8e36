// The device grant, through OAuth libraries and by hand.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import * as oauth from "openid-client";
import { openBrowser } from "../support/browser.mjs";
import { OWNER, startIssuer } from "../support/device-grant.mjs";
import { Child, projectPath } from "../support/process.mjs";
import { adminJson } from "../support/service.mjs";
import { heading, press, signIn, submit } from "../support/steps.mjs";

const discover = (server, id, authentication) =>
  oauth.discovery(new URL(server.url), id, undefined, authentication, {
    algorithm: "oauth2",
    execute: [oauth.allowInsecureRequests],
  });

// These spend most of their time waiting out the protocol's own intervals.
describe("the device grant works in real time", { concurrency: true }, () => {
  test("openid-client discovers, signs in through /device, refreshes, introspects and revokes", async (t) => {
    const { server, backend } = await startIssuer(t);
    const page = await openBrowser(t);
    const tool = await discover(server, "cli", oauth.None());
    const login = await oauth.initiateDeviceAuthorization(tool, { device_name: "build-box" });
    async function approve() {
      await page.goto(login.verification_uri);
      await submit(page, { code: login.user_code.toLowerCase() }, "Continue");
      await signIn(page, OWNER);
      await page.getByText(login.user_code).waitFor();
      await page.getByText("build-box").waitFor();
      await press(page, "Approve");
      await heading(page, "You're signed in");
    }
    const signal = t.signal;
    const [first] = await Promise.all([
      oauth.pollDeviceAuthorizationGrant(tool, login, {}, { signal }),
      approve(),
    ]);
    assert.equal(first.expires_in, 600);

    const next = await oauth.refreshTokenGrant(tool, first.refresh_token);
    assert.notEqual(next.refresh_token, first.refresh_token);
    const api = await discover(server, "backend", oauth.ClientSecretBasic(backend.key));
    const apiByForm = await discover(server, "backend", oauth.ClientSecretPost(backend.key));
    for (const client of [api, apiByForm]) {
      const { active, email, client_id } = await oauth.tokenIntrospection(
        client,
        next.access_token,
      );
      assert.deepEqual([active, email, client_id], [true, OWNER, "cli"]);
    }

    await oauth.tokenRevocation(tool, next.refresh_token, { token_type_hint: "access_token" });
    for (const token of [first.access_token, next.access_token, next.refresh_token]) {
      assert.deepEqual(await oauth.tokenIntrospection(api, token), { active: false });
    }
    await assert.rejects(oauth.refreshTokenGrant(tool, next.refresh_token), {
      error: "invalid_grant",
    });
  });

  for (const [program, file] of [
    [process.execPath, "login.mjs"],
    [projectPath(".venv/bin/python"), "login.py"],
  ]) {
    test(`the example ${file} signs in`, async (t) => {
      const { server, browser } = await startIssuer(t);
      const tool = new Child(t, program, [
        projectPath(`examples/device-grant/${file}`),
        server.url,
      ]);
      const [, link] = await tool.until("a link", () => tool.stderr.match(/Open (\S+) and/));
      await browser.approve(link);
      const { code, stdout } = await tool.finished();
      assert.deepEqual([code, stdout], [0, `Signed in as ${OWNER}, on the free plan.\n`], tool.log);
    });
  }

  test("only polling too fast gets slow_down, and never once the login is approved", async (t) => {
    const { browser, start, poll } = await startIssuer(t);
    const login = await start();
    assert.equal((await poll(login)).error, "authorization_pending");
    await pause(login.interval * 1000 - 1000);
    assert.equal((await poll(login)).error, "authorization_pending");
    const rapid = await Promise.all([poll(login), poll(login), poll(login)]);
    assert.ok(rapid.some(({ status, error }) => status === 400 && error === "slow_down"));
    await browser.approve(login.verification_uri_complete);
    assert.equal((await poll(login)).status, 200);
  });

  test("concurrent refreshes get the same token, and reuse after 30 s ends the session", async (t) => {
    const { server, backend, grant, refresh } = await startIssuer(t);
    const first = await grant();
    const [one, other] = await Promise.all([refresh(first), refresh(first)]);
    assert.deepEqual([one.status, other.status], [200, 200]);
    assert.equal(one.refresh_token, other.refresh_token);
    assert.equal((await refresh(first)).refresh_token, one.refresh_token);

    await pause(31_000);
    assert.equal((await backend.check({ token: one.access_token })).allowed, true);
    assert.equal((await refresh(first)).error, "invalid_grant");
    assert.equal((await refresh(one)).error, "invalid_grant");
    assert.equal((await backend.check({ token: one.access_token })).reason, "invalid_token");
    assert.match(await server.admin("audit", "--json"), /reuse/i);
  });

  test("a login that nobody approves gives expired_token", async (t) => {
    const { start, poll } = await startIssuer(t, { config: '[login]\ncode_ttl = "2s"' });
    const login = await start();
    await pause(3000);
    assert.equal((await poll(login)).error, "expired_token");
  });
});

test("JWTs, refresh tokens and pending logins all survive a restart", async (t) => {
  const { server, backend, start, grant, refresh } = await startIssuer(t);
  const [tokens, pending] = [await grant(), await start()];
  await server.kill();
  await server.start();
  assert.equal((await backend.check({ token: tokens.access_token })).allowed, true);
  assert.equal((await refresh(tokens)).status, 200);
  await grant(pending);
});

test("a denied login gives access_denied, and a device code works once", async (t) => {
  const { browser, start, poll, grant } = await startIssuer(t);
  const [denied, approved] = [await start(), await start()];
  await browser.fill(denied.verification_uri_complete, { decision: "deny" });
  assert.equal((await poll(denied)).error, "access_denied");
  await grant(approved);
  assert.equal((await poll(approved)).error, "invalid_grant");
});

test("a grant's session is listed, metered and revoked like any other", async (t) => {
  const { server, backend, grant, refresh } = await startIssuer(t);
  const tokens = await grant();
  const { session_id, usage } = await backend.check({ token: tokens.access_token, cost: 5 });
  assert.equal(usage, 5);
  const { sessions } = await adminJson(server, "sessions", "list", OWNER);
  assert.equal(sessions.find(({ id }) => id === session_id).kind, "terminal");
  assert.equal((await backend.check({ token: tokens.refresh_token })).reason, "invalid_token");

  await server.admin("sessions", "revoke", session_id);
  await pause(1000);
  assert.equal((await backend.check({ token: tokens.access_token })).reason, "invalid_token");
  assert.equal((await refresh(tokens)).error, "invalid_grant");
});

test("one client can't collect, refresh or revoke another client's tokens", async (t) => {
  const config = '[[clients]]\nid = "cli"\n[[clients]]\nid = "editor"';
  const { browser, post, start, poll, refresh } = await startIssuer(t, { config });
  const editor = { client_id: "editor" };
  const login = await start();
  await browser.approve(login.verification_uri_complete);
  assert.equal((await poll(login, editor)).error, "invalid_grant");
  const tokens = await poll(login);
  assert.equal((await refresh(tokens, editor)).error, "invalid_grant");
  assert.equal((await post("revoke", { token: tokens.refresh_token, ...editor })).status, 400);
  assert.equal((await refresh(tokens)).status, 200);
});

test("invalid requests get the errors that the RFCs specify", async (t) => {
  const { post } = await startIssuer(t);
  for (const [endpoint, form, status, error] of [
    ["device_authorization", { client_id: "unknown" }, 400, "invalid_client"],
    ["device_authorization", { client_id: "" }, 400, "invalid_request"],
    ["device_authorization", { scope: "ignored" }, 200],
    ["token", { grant_type: "password" }, 400, "unsupported_grant_type"],
    ["token", { grant_type: "refresh_token", refresh_token: "" }, 400, "invalid_request"],
    ["token", { grant_type: "refresh_token", refresh_token: "x" }, 400, "invalid_grant"],
    ["revoke", { token: "never issued" }, 200],
    ["introspect", { token: "x" }, 401, "invalid_client"],
  ]) {
    const reply = await post(endpoint, form);
    assert.deepEqual([reply.status, reply.error], [status, error], JSON.stringify(form));
  }
});
