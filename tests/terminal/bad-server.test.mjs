// The terminal against a server that fails, or that sends what no doorbell would.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { terminal } from "../support/doorbell.mjs";
import { html, json, redirect, router, serve } from "../support/http.mjs";
import { exits, tokenOf } from "../support/person.mjs";
import { atTty } from "../support/screen.mjs";

const TOKEN = "dbst_of_the_mock";
// Sets the title, clears the screen (in 7 and 8 bits), overwrites the line and reverses the text.
const NASTY = "\x1b]0;title\x07\x1b[2J\x9b2J\r\b\u202e\nforged";
const CONTROL = /[^\P{Cc}\n]|\u202e|^forged/mu;

const problem = (status, code, detail = "No.") => json({ title: "", status, code, detail }, status);

/** Responds like doorbell, with `text` in every field. Tests set `failure` or `routes`. */
async function startMock(t, text = "plain") {
  const user = { id: text, email: text, name: text };
  const time = "2030-01-01T00:00:00Z";
  const secrets = { fingerprint_id: "laptop", fingerprint_hash: "secret" };
  const started = { ...secrets, user_code: text, expires_in: 300, interval: 5 };
  const allowance = { plan: text, features: [text], usage: 1, limit: 9, remaining: 8 };
  const device = { name: text, os: text, client: text };
  const session = { id: text, kind: text, device, address: text, current: false };
  const link = () => `${mock.url}/${text}`;
  const routes = {
    "POST /v1/logins": () => json({ ...started, login_url: link() }),
    "POST /v1/logins/wait": () =>
      json({ user: { ...user, ...secrets, auth_token: TOKEN }, message: text }),
    "GET /v1/me": () => json({ user, ...allowance, resets_at: time, upgrade_url: link() }),
    "GET /v1/sessions": () =>
      json({ sessions: [{ ...session, created_at: time, last_used_at: time }] }),
    "POST /v1/jwt": () => json({ access_token: text, expires_in: 600 }),
  };
  const mock = await serve(t, (request) => (mock.failure ?? router(routes))(request));
  return Object.assign(mock, { routes, started, cli: await terminal(t, mock) });
}

async function assertHarmless(code, cli, args) {
  const { stdout, stderr } = await exits(code, cli, args);
  assert.match(stdout + stderr, /forged/, args.join(" "));
  assert.doesNotMatch(stdout + stderr, CONTROL, args.join(" "));
}

test("no control character in a response reaches the output", async (t) => {
  const { cli } = await startMock(t, NASTY);
  for (const command of ["login --no-wait", "login", "whoami", "usage", "sessions", "upgrade"]) {
    await assertHarmless(0, cli, command.split(" "));
    await assertHarmless(0, cli, [...command.split(" "), "--json"]);
  }
  assert.equal((await exits(1, cli, ["token", "--jwt"])).stdout, "");
});

test("no control character in an error reaches the output", async (t) => {
  const mock = await startMock(t);
  await exits(0, mock.cli, ["login"]);
  for (const status of [403, 503]) {
    mock.failure = () => problem(status, NASTY, NASTY);
    await assertHarmless(1, mock.cli, ["whoami"]);
    await assertHarmless(1, mock.cli, ["login", "--json"]);
  }
  await assertHarmless(0, mock.cli, ["logout"]);
});

test("no control character in an outage notice reaches the output", async (t) => {
  const { cli, routes } = await startMock(t);
  routes["POST /v1/logins/wait"] = () => problem(503, "unavailable", NASTY);
  const login = cli.spawn(["login"]);
  await login.until("word of the outage", () => login.stderr.includes("forged"));
  assert.doesNotMatch(login.stderr, CONTROL);
});

test("at a TTY, escape sequences are shown as text", async (t) => {
  const { cli } = await startMock(t, NASTY);
  const tty = await atTty(t, cli, ["login"]);
  assert.equal(await tty.exitCode(), 0);
  await tty.waitFor(/code \]0;title\[2J2Jforged\n[^]*Signed in as \]0;title\[2J2Jforged/);
});

test("a link that isn't a web page is neither shown nor opened", async (t) => {
  const { cli, routes, started } = await startMock(t);
  const BROWSER = join(cli.home, "browser");
  await writeFile(BROWSER, '#!/bin/sh\n: > "$0.ran"\n', { mode: 0o755 });
  routes["POST /v1/logins"] = () => json({ ...started, login_url: `file://${cli.home}` });
  assert.doesNotMatch((await exits(1, cli, ["login"], { env: { BROWSER } })).stderr, /file:/);
  assert.equal(existsSync(`${BROWSER}.ran`), false);
});

test("only the server's own 401 drops the credentials", async (t) => {
  const mock = await startMock(t);
  const elsewhere = await serve(t, () => problem(401, "invalid_token"));
  await exits(0, mock.cli, ["login"]);
  const failures = {
    "a 503": () => problem(503, "unavailable"),
    "a 500 that blames the token": () => problem(500, "invalid_token"),
    "a 429": () => problem(429, "rate_limited"),
    "a gateway's 401": () => ({ ...html("Who are you?", ""), status: 401 }),
    "a hotel's portal": () => html("Welcome", ""),
    "a redirect": () => redirect(elsewhere.url),
    "a cut connection": () => null,
  };
  for (const [name, failure] of Object.entries(failures)) {
    mock.failure = failure;
    for (const args of [["whoami"], ["token", "--jwt"], ["logout", "--all"]]) {
      await exits(1, mock.cli, args);
    }
    assert.equal(await tokenOf(mock.cli), TOKEN, name);
  }
  assert.deepEqual(elsewhere.requests, []);
  await mock.stop();
  await exits(1, mock.cli, ["whoami"]);
  assert.equal(await tokenOf(mock.cli), TOKEN);

  await mock.start();
  mock.failure = () => problem(401, "invalid_token");
  await exits(4, mock.cli, ["whoami"]);
  await exits(4, mock.cli, ["token"]);
});

test("a pending login survives 503s and dropped connections", async (t) => {
  const { cli, routes } = await startMock(t);
  const approved = routes["POST /v1/logins/wait"]();
  const replies = [problem(503, "unavailable"), null, json({}, 202), approved];
  routes["POST /v1/logins/wait"] = () => replies.shift();
  await exits(0, cli, ["login"]);
  assert.equal(await tokenOf(cli), TOKEN);
});
