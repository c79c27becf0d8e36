// Logins through proxies, outages and a wrong clock.
import assert from "node:assert/strict";
import { createServer } from "node:https";
import { test } from "node:test";
import { createAuthority } from "../support/certificates.mjs";
import { fakeClock } from "../support/clock.mjs";
import { terminal } from "../support/doorbell.mjs";
import { json, serve } from "../support/http.mjs";
import { listen } from "../support/net.mjs";
import { OWNER, emailOf, exits, report, signedOut, waitingLogin } from "../support/person.mjs";
import { output, which } from "../support/process.mjs";
import { HIDDEN_HOST, startForwardProxy, startReverseProxy } from "../support/proxies.mjs";
import { logIn } from "../support/steps.mjs";

// Leads to this machine, yet isn't a loopback address, which the client would never proxy.
const THIS_HOST = "0.0.0.0";

/** A server behind HTTPS under a private authority, and a proxy that alone knows its name. */
async function company(t) {
  const { server, browser } = await signedOut(t);
  const authority = await createAuthority(t);
  const certificate = await authority.issue(`DNS:${HIDDEN_HOST},IP:${THIS_HOST}`);
  const front = await startReverseProxy(t, server, { certificate });
  const proxy = await startForwardProxy(t, { hidden: front });
  const env = { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: authority.certFile };
  const cli = await terminal(t, { url: `https://${HIDDEN_HOST}` }, { env });
  return { browser, front, proxy, cli };
}

async function behindProxy(t, behaviour) {
  const { server, browser } = await signedOut(t);
  const front = await startReverseProxy(t, server, behaviour);
  return { server, browser, front, cli: await terminal(t, front) };
}

const passed = (login, front, request) =>
  login.until(request, () => front.requests.includes(request));

async function finish(login, browser) {
  await browser.approve(login.url);
  assert.equal((await login.event("signed_in")).user.email, OWNER);
  assert.equal((await login.finished()).code, 0);
}

test("T5: the socket and HTTP use HTTPS_PROXY's credentials and SSL_CERT_FILE", async (t) => {
  const { browser, front, proxy, cli } = await company(t);
  const login = await waitingLogin(cli);
  await passed(login, front, "GET /ws");
  await finish(login, browser);
  assert.equal(await emailOf(cli), OWNER);
  assert.deepEqual(front.requests, ["POST /v1/logins", "GET /ws", "GET /v1/me"]);
  assert.deepEqual([...new Set(proxy.requests())], [`CONNECT ${HIDDEN_HOST}:443`]);
});

test("T5: NO_PROXY takes the socket and HTTP around the proxy", async (t) => {
  const { browser, front, cli } = await company(t);
  const proxy = await startForwardProxy(t);
  const env = { HTTPS_PROXY: proxy.url, DOORBELL_SERVER: `https://${THIS_HOST}:${front.port}` };
  const login = await waitingLogin(cli, [], { env: { ...env, NO_PROXY: `a.test, ${THIS_HOST}` } });
  await passed(login, front, "GET /ws");
  await finish(login, browser);
  assert.deepEqual(proxy.requests(), []);
  assert.match((await exits(1, cli, ["whoami"], { env })).stderr, /the proxy failed/);
});

test("T5: an unknown authority is named as the cause, with SSL_CERT_FILE", async (t) => {
  const { front, cli } = await company(t);
  const { stderr } = await exits(1, cli, ["login"], { env: { SSL_CERT_FILE: undefined } });
  assert.match(stderr, /certificate.*issuer.*SSL_CERT_FILE/i);
  assert.deepEqual(front.requests, []);
});

test("T5: an authority's certificate on a server is named as such", async (t) => {
  const { cert, key, certFile } = await createAuthority(t);
  const { port } = await listen(t, createServer({ cert, key }));
  const cli = await terminal(t, { url: `https://localhost:${port}` });
  const { stderr } = await exits(1, cli, ["login"], { env: { SSL_CERT_FILE: certFile } });
  assert.match(stderr, /CA:FALSE/);
});

test("T5: a wrong proxy password is blamed on the proxy, and not shown", async (t) => {
  const { proxy, cli } = await company(t);
  const env = { HTTPS_PROXY: `http://worker:mistyped@127.0.0.1:${proxy.port}` };
  const { stderr } = await exits(1, cli, ["login"], { env });
  assert.match(stderr, /the proxy failed/);
  assert.doesNotMatch(stderr, /mistyped/);
});

test("T6: a login finishes through a proxy that refuses the upgrade", async (t) => {
  const { browser, front, cli } = await behindProxy(t, { refuseUpgrades: true });
  const login = await waitingLogin(cli);
  await passed(login, front, "POST /v1/logins/wait");
  await finish(login, browser);
});

test("T6: a login finishes through a proxy that cuts whatever is idle", async (t) => {
  const { browser, front, cli } = await behindProxy(t);
  const { url } = await report(cli, ["login", "--no-wait"]);
  front.idleMs = 500;
  const login = await waitingLogin(cli, ["--resume"]);
  await login.until("three cuts", () => front.cuts >= 3);
  front.idleMs = 0;
  assert.equal(login.url, url);
  await finish(login, browser);
});

test("T7: the same link works after the server is stopped, and after it is killed", async (t) => {
  const { server, browser, cli } = await signedOut(t);
  for (const end of [server.stop, server.kill]) {
    const login = await waitingLogin(cli);
    await end();
    await login.until("word of the outage", () => /Still trying: .*localhost/.test(login.stderr));
    await server.start();
    await finish(login, browser);
  }
});

test("T7: a login approved while the laptop slept is collected when it wakes", async (t) => {
  const { browser, front, cli } = await behindProxy(t);
  const login = await waitingLogin(cli);
  await passed(login, front, "GET /ws");
  login.signal("SIGSTOP");
  await front.stop();
  await browser.approve(login.url);
  login.signal("SIGCONT");
  await front.start();
  assert.equal((await login.finished()).code, 0);
  assert.equal(await emailOf(cli), OWNER);
});

test("T8: a clock that is years wrong, or jumps between commands, has no effect", async (t) => {
  const { browser, cli } = await signedOut(t);
  const clock = (FAKETIME) => ({ env: fakeClock(t, { FAKETIME, DONT_FAKE_MONOTONIC: "1" }) });
  assert.ok((await output(which("date"), ["+%Y"], clock("+3y"))) > new Date().getFullYear());

  for (const [before, after] of [
    ["+3y", "-3y"],
    ["-3y", "+3y"],
  ]) {
    const { expires_in } = await report(cli, ["login", "--no-wait"], clock(before));
    assert.ok(expires_in > 240 && expires_in <= 300, `${expires_in} seconds`);
    await finish(await waitingLogin(cli, ["--resume"], clock(after)), browser);
    await exits(0, cli, ["token", "--jwt"], clock(before));
  }
});

test("promise 4: plain HTTP off loopback is refused before any connection", async (t) => {
  // Whatever the client tried would arrive here.
  const proxy = await serve(t, () => json({}));
  const url = `http://${HIDDEN_HOST}`;
  const cli = await terminal(t, null, { env: { ALL_PROXY: proxy.url, HTTP_PROXY: proxy.url } });
  for (const [args, env] of [
    [["login", "--server", url], {}],
    [["whoami"], { DOORBELL_SERVER: url, DOORBELL_TOKEN: "secret" }],
  ]) {
    assert.match((await exits(2, cli, args, { env })).stderr, /plain HTTP.*use https:\/\//);
  }
  assert.deepEqual(proxy.requests, []);
});

test("promise 4: a token for a loopback server is never handed to a proxy", async (t) => {
  const proxy = await serve(t, () => json({}));
  const { browser, cli } = await signedOut(t, { env: { HTTP_PROXY: proxy.url } });
  await logIn(cli, browser);
  assert.equal(await emailOf(cli), OWNER);
  assert.deepEqual(proxy.requests, []);
});
