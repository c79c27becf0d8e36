// `login.browser_proof`: a forwarded link is not enough.
import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import {
  assertSays,
  auditTrail,
  newAccount,
  OWNER,
  requestLogin,
  shownValues,
  startLogin,
  visit,
  withPassword,
} from "../support/account.mjs";
import { assertAccessible } from "../support/browser.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { openSocket } from "../support/socket.mjs";
import { heading, press, signUp } from "../support/steps.mjs";

const start = (t) => startServer(t, { config: "login.browser_proof = true" });

/** Runs `login` with a BROWSER that only notes its link, which is given as `opened`. */
async function loginThatOpens(laptop, env = {}) {
  const [script, note] = [join(laptop.home, "browser"), join(laptop.home, "opened")];
  await writeFile(script, `#!/bin/sh\nprintf %s "$1" > "$HOME/opened"\n`, { mode: 0o755 });
  const login = await startLogin(laptop, { env: { BROWSER: script, ...env } });
  const opened = await login.until("a browser", () => readFile(note, "utf8").catch(() => ""));
  return Object.assign(login, { opened });
}

async function approveForProof(page, link) {
  await page.goto(link);
  await press(page, "Approve");
  return (await shownValues(page))[0];
}

async function type(login, proof) {
  await login.event("proof_required");
  login.process.stdin.write(`${proof}\n`);
}

test("the browser that the terminal opened delivers the proof automatically", async (t) => {
  const server = await start(t);
  const login = await loginThatOpens(await terminal(t, server));
  assert.match(login.opened, /&port=\d+$/);
  assert.doesNotMatch(login.url, /port=/);

  const page = await visit(t, server, login.opened, { javaScriptEnabled: false });
  await signUp(page, server, OWNER);
  await page.getByRole("button", { name: "Approve" }).click();
  await heading(page, "Back to your terminal");
  assert.equal((await login.event("signed_in")).user.email, OWNER);
});

test("the terminal's own page is accessible", async (t) => {
  const server = await start(t);
  const page = await newAccount(t, server);
  await page.goto((await loginThatOpens(await terminal(t, server))).opened);
  await page.getByRole("button", { name: "Approve" }).click();
  await heading(page, "Back to your terminal");
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    await assertAccessible(page);
  }
});

test("over SSH the opened link has no port, since that browser is on another machine", async (t) => {
  const server = await start(t);
  const login = await loginThatOpens(await terminal(t, server), { SSH_TTY: "/dev/pts/0" });
  assert.equal(login.opened, login.url);
});

test("the printed link leads to a code to type, which only the approving browser sees", async (t) => {
  const server = await start(t);
  const page = await newAccount(t, server);
  const login = await loginThatOpens(await terminal(t, server));
  const proof = await approveForProof(page, login.url);
  await assertSays(page, /Never send this code to anyone/);
  for (const onlooker of [await visit(t, server), await withPassword(t, server)]) {
    await onlooker.goto(page.url());
    assert.deepEqual(await shownValues(onlooker), []);
  }

  await type(login, login.code);
  await type(login, ` ${proof.toLowerCase()} `);
  assert.equal((await login.event("signed_in")).user.email, OWNER);
});

test("with no TTY, the code is given to login --resume --proof", async (t) => {
  const server = await start(t);
  const [page, laptop] = [await newAccount(t, server), await terminal(t, server)];
  const { url } = JSON.parse((await laptop.run(["login", "--no-wait", "--json"])).stdout);
  const proof = await approveForProof(page, url);
  const without = await laptop.run(["login", "--resume"]);
  assert.equal(without.code, 1);
  assert.match(without.stderr, /--resume --proof CODE/);
  assert.equal((await laptop.run(["login", "--resume", "--proof", proof])).code, 0);
  assert.equal((await laptop.run(["whoami"])).code, 0);
});

test("five wrong proofs end the login", async (t) => {
  const server = await start(t);
  const page = await newAccount(t, server);
  const login = await startLogin(await terminal(t, server));
  await approveForProof(page, login.url);
  for (let tries = 0; tries < 5; tries++) await type(login, "BBBB-BBBB");

  assert.equal((await login.finished()).code, 3);
  assert.equal((await auditTrail(server, "--action", "login.wrong_proof")).length, 5);
  await page.reload();
  await heading(page, "Login denied");
});

test("whoever forwarded the link gets no token without the proof, even after it was collected", async (t) => {
  const server = await start(t);
  const page = await newAccount(t, server);
  const socket = await openSocket(t, server);
  await socket.send({ type: "login", fingerprintId: "sender", acceptsProof: true });
  const { loginUrl, fingerprintId, fingerprintHash } = await socket.action("login-code-response");
  const proof = await approveForProof(page, loginUrl);
  await socket.action("proof-required");
  async function collect(proof) {
    const client = await openSocket(t, server);
    await client.send({ type: "login-status-request", fingerprintId, fingerprintHash, proof });
    await client.ping();
    return client.frames.find(({ data }) => data?.user)?.data.user.email;
  }

  assert.equal(await collect(undefined), undefined);
  assert.equal(await collect(proof), OWNER);
  assert.equal(await collect(undefined), undefined);
  await socket.ping();
  assert.doesNotMatch(JSON.stringify(socket.frames), /authToken/);
});

test("clients that don't support browser proof are refused, and told why", async (t) => {
  const server = await start(t);
  const socket = await openSocket(t, server);
  await socket.send({ type: "login", fingerprintId: "older" });
  const grant = await fetch(`${server.url}/oauth/device_authorization`, {
    method: "POST",
    body: new URLSearchParams({ client_id: "cli" }),
  });
  for (const message of [
    (await socket.action("action-error")).message,
    (await requestLogin(server)).detail,
    (await grant.json()).error_description,
  ]) {
    assert.match(message, /guards against forwarded links/);
  }
});
