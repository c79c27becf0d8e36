// Terminals and servers are upgraded at different times, so each version works with the other.
import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { startServer, terminal } from "../support/doorbell.mjs";
import { browserOf, emailOf, OWNER, tokenOf, waitingLogin } from "../support/person.mjs";
import { startReverseProxy } from "../support/proxies.mjs";
import { callApi, service } from "../support/service.mjs";
import { logIn } from "../support/steps.mjs";
import { startStripe } from "../support/stripe.mjs";
import { openTmux } from "../support/tmux.mjs";
import { until } from "../support/wait.mjs";
import { personScript } from "./support/scripts/person.mjs";
import { shownValue } from "./support/second-factor.mjs";
import { assertKept } from "./support/transcript.mjs";
import { CURRENT, RELEASED } from "./support/versions.mjs";

const PAIRS = {
  "0.1's CLI and this server": { cli: RELEASED.binary, server: CURRENT.binary },
  "this CLI and a 0.1 server": { cli: CURRENT.binary, server: RELEASED.binary },
};
const POLL = "POST /v1/logins/wait";

/** The terminal reaches the server through `proxy`, which shows what it asks. */
async function startPair(t, versions, { config, refuseUpgrades = false } = {}) {
  const server = await startServer(t, { binary: versions.server, config });
  const proxy = await startReverseProxy(t, server, { refuseUpgrades });
  const cli = await terminal(t, proxy, { binary: versions.cli });
  return { server, proxy, cli, browser: await browserOf(server, OWNER) };
}

const untilAsked = (login, proxy, request) =>
  login.until(request, () => proxy.requests.includes(request));

async function assertSignsIn(login, cli) {
  assert.equal((await login.event("signed_in")).user.email, OWNER);
  assert.equal((await login.finished()).code, 0);
  assert.equal(await emailOf(cli), OWNER);
}

test("between versions, a person's commands answer as they did within 0.1", async (t) => {
  const within = await personScript(t, { cli: RELEASED.binary, server: RELEASED.binary });
  for (const [pair, versions] of Object.entries(PAIRS)) {
    await t.test(`with ${pair}`, async (t) => assertKept(within, await personScript(t, versions)));
  }
});

for (const [pair, versions] of Object.entries(PAIRS)) {
  test(`${pair} finish a login over the socket, and its JWT verifies`, async (t) => {
    const { server, proxy, cli, browser } = await startPair(t, versions);
    const login = await waitingLogin(cli);
    await untilAsked(login, proxy, "GET /ws");
    await browser.approve(login.url);
    await assertSignsIn(login, cli);
    assert.ok(!proxy.requests.includes(POLL), "it fell back on polling");

    const keys = createRemoteJWKSet(new URL("/.well-known/jwks.json", server.url));
    const { payload } = await jwtVerify(await tokenOf(cli, "--jwt"), keys, { issuer: server.url });
    assert.equal(payload.email, OWNER);
  });

  test(`${pair} finish a login by polling where sockets are refused`, async (t) => {
    const { proxy, cli, browser } = await startPair(t, versions, { refuseUpgrades: true });
    const login = await waitingLogin(cli);
    await untilAsked(login, proxy, POLL);
    await browser.approve(login.url);
    await assertSignsIn(login, cli);
  });

  test(`${pair} carry the browser's proof, typed or handed over`, async (t) => {
    const config = "login.browser_proof = true";
    const { cli, browser } = await startPair(t, versions, { config });
    const typed = await waitingLogin(cli);
    const proof = shownValue(await browser.approve(typed.url));
    await typed.event("proof_required");
    typed.process.stdin.write(`${proof}\n`);
    await assertSignsIn(typed, cli);

    const [BROWSER, note] = [join(cli.home, "browser"), join(cli.home, "opened")];
    await writeFile(BROWSER, '#!/bin/sh\nprintf %s "$1" > "$HOME/opened"\n', { mode: 0o755 });
    const handed = await waitingLogin(cli, [], { env: { BROWSER } });
    const opened = await handed.until("a browser", () => readFile(note, "utf8").catch(() => ""));
    const { text } = await browser.approve(opened);
    const [back] = text.match(/http:\/\/127\.0\.0\.1:\d+\/proof\?code=[\w-]+/);
    await (await fetch(back)).arrayBuffer();
    await assertSignsIn(handed, cli);
  });

  test(`${pair} tell a waiting upgrade of the new plan, or of the session's end`, async (t) => {
    const stripe = await startStripe(t);
    const config = `[plans.pro]\ncredits = 9000\nstripe_price = "price_pro"\n${stripe.config}`;
    const { server, proxy, cli, browser } = await startPair(t, versions, { config });
    const [{ id }, backend] = [await logIn(cli, browser), await service(server)];
    async function waitingUpgrade() {
      proxy.requests.length = 0;
      const tty = await openTmux(t, [versions.cli, "upgrade", "--no-browser"], { env: cli.env });
      await until("its socket", () => proxy.requests.includes("GET /ws"));
      return tty;
    }

    const upgraded = await waitingUpgrade();
    await backend.call("PUT", `/v1/users/${id}/plan`, { plan: "pro" });
    await upgraded.waitFor(/9,000/);
    assert.equal(await upgraded.exitCode(), 0);

    const revoked = await waitingUpgrade();
    await callApi(server, await tokenOf(cli), "DELETE", "/v1/sessions/current");
    assert.equal(await revoked.exitCode(), 4);
  });
}

test("0.1's CLI waits through the server's upgrade, and the same link signs it in", async (t) => {
  const versions = { cli: RELEASED.binary, server: RELEASED.binary };
  const { server, proxy, cli, browser } = await startPair(t, versions);
  const login = await waitingLogin(cli);
  await untilAsked(login, proxy, "GET /ws");
  await server.restart({ binary: CURRENT.binary });
  await browser.approve(login.url);
  await assertSignsIn(login, cli);
});
